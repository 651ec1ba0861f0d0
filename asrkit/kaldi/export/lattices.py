"""A word lattice as Kaldi's `CompactLattice`.

That is an acceptor of words. An arc's weight is a graph cost, an unscaled acoustic cost, and the
transition ids of its frames.
"""

import struct

import numpy as np

from asrkit.graph.openfst import MAGIC, SIZES
from asrkit.kernels.ragged import offsets_of, ranges
from asrkit.lattice.lattice import WordLattice

# Magic number, FST type, arc type, file version and flags; then properties, start, states, arcs.
_SIGNATURE = struct.pack("<ii6si16sii", MAGIC, 6, b"vector", 16, b"compactlattice44", 2, 0)
_EXPANDED_AND_MUTABLE = 3
# In 32-bit cells. A state is two costs, an empty list of ids, and a 64-bit count of its arcs.
# An arc is two labels, two costs and a count of ids; then the ids, and its destination.
_STATE_CELLS, _ARC_HEAD_CELLS = 5, 5


def encode_lattice(lattice: WordLattice, text: bool) -> bytes:
    """What follows a key and its space in an archive."""
    costs = 0 - np.column_stack([lattice.graph_scores, lattice.acoustic_scores]).astype("<f4")
    lengths = np.diff(lattice.alignment_offsets) * bool(len(lattice.alignment))
    return (_as_text if text else _as_binary)(lattice, costs, lengths)


def _as_binary(lattice: WordLattice, costs: np.ndarray, lengths: np.ndarray) -> bytes:
    states, arc_cells = lattice.num_states, offsets_of(_ARC_HEAD_CELLS + lengths + 1)
    state_starts = _STATE_CELLS * np.arange(states) + arc_cells[lattice.arc_offsets[:-1]]
    arc_starts = _STATE_CELLS * (lattice.sources.astype(np.int64) + 1) + arc_cells[:-1]
    cells = np.zeros(_STATE_CELLS * states + arc_cells[-1], "<i4")
    cells.view("<f4")[state_starts[:-1, None] + np.arange(2)] = np.inf  # only the last is final
    cells[state_starts + 3] = np.diff(lattice.arc_offsets)
    heads = np.column_stack([lattice.words, lattice.words, costs.view("<i4"), lengths])
    cells[arc_starts[:, None] + np.arange(_ARC_HEAD_CELLS)] = heads
    cells[ranges(arc_starts + _ARC_HEAD_CELLS, lengths)] = lattice.alignment
    cells[arc_starts + _ARC_HEAD_CELLS + lengths] = lattice.destinations
    sizes = SIZES.pack(_EXPANDED_AND_MUTABLE, 0, states, lattice.num_arcs)
    return _SIGNATURE + sizes + cells.tobytes()


def _as_text(lattice: WordLattice, costs: np.ndarray, lengths: np.ndarray) -> bytes:
    """It starts on a new line, and an empty line ends it."""
    ids, edges = list(map(str, lattice.alignment.tolist())), offsets_of(lengths).tolist()
    alignments = map("_".join, map(ids.__getitem__, map(slice, edges, edges[1:])))
    columns = lattice.sources, lattice.destinations, lattice.words, *costs.T.astype(str)
    lines = map("{}\t{}\t{}\t{},{},{}\n".format, *(each.tolist() for each in columns), alignments)
    return f"\n{''.join(lines)}{lattice.num_states - 1}\n\n".encode()
