"""Moving a word lattice to another tree over the same phones and topologies.

The new tree may ask about phones in neighbouring words that the old one ignored, so states are
first split until each arc has one context on either side.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from asrkit.errors import require
from asrkit.hmm.transitions import TransitionModel
from asrkit.kernels.jit import kernel
from asrkit.kernels.ragged import offsets_of, rows_of
from asrkit.lattice.expansion import Expansion, Histories, follow, split_by_history
from asrkit.lattice.indexing import EMPTY, group_by
from asrkit.lattice.lattice import WordLattice


class _PhoneArcs(NamedTuple):
    offsets: np.ndarray  # [states + 1], where each state's arcs begin
    destinations: np.ndarray
    spans: np.ndarray  # [arcs, 2], where each arc's phones begin and end
    phones: np.ndarray


def convert_lattice(
    lattice: WordLattice, old: TransitionModel, new: TransitionModel, loop_scale: float
) -> WordLattice:
    """The same paths through the same HMM states, with the new model's ids and transition scores.

    The acoustic scores are still the old model's, until `rescore_acoustics` replaces them.
    """
    base, before, after = len(new.topologies), new.tree.centre, new.tree.width - 1 - new.tree.centre
    _check(lattice, old, new)
    require(
        base ** max(before, after) <= 1 << 32,
        "the new model's contexts are too wide to convert a lattice to. Decode with it instead.",
    )
    expansion, left = _split(lattice, old, before, backwards=False)
    lattice = expansion.apply(lattice)
    expansion, right = _split(lattice, old, after, backwards=True)
    lattice, left = expansion.apply(lattice), left[expansion.arcs]

    ids, (phones, offsets, is_first) = lattice.alignment, _phones(lattice, old)
    owners = rows_of(np.diff(offsets))[:, None]
    wanted = np.arange(len(phones))[:, None] + np.arange(-before, after + 1)
    windows = phones[wanted.clip(0, max(len(phones) - 1, 0))]
    for codes, beyond in (
        (left, offsets[owners] - 1 - wanted),
        (right, wanted - offsets[owners + 1]),
    ):
        windows = np.where(beyond >= 0, codes[owners] // base ** beyond.clip(0) % base, windows)
    visits = ~old.is_loop[ids]
    states = new.find_states(windows[np.cumsum(is_first)[visits] - 1], old.hmm_states[ids[visits]])
    converted = new.first_ids[states][np.cumsum(visits) - 1] + ids - old.first_ids[old.states[ids]]

    gains = new.scores(loop_scale)[converted] - old.scores(loop_scale)[ids]
    gains = np.bincount(rows_of(np.diff(lattice.alignment_offsets)), gains, lattice.num_arcs)
    lexical_scores = lattice.lexical_scores + gains.astype(np.float32)
    return replace(lattice, alignment=converted.astype(np.int32), lexical_scores=lexical_scores)


def _check(lattice: WordLattice, old: TransitionModel, new: TransitionModel) -> None:
    def shapes(model: TransitionModel) -> list[list[list[int]]]:
        return [[[to for to, _ in s.transitions] for s in states] for states in model.topologies]

    require(
        shapes(old) == shapes(new),
        "the two models differ in their phones or topologies, so one cannot rescore the other's "
        "lattices. Decode with the new model instead.",
    )
    alignment, offsets = lattice.alignment, lattice.alignment_offsets
    require(
        len(alignment) == offsets[-1] and alignment.max(initial=0) <= old.num_ids,
        "the lattice has no alignment, or not one by the old model. "
        "Give the model that it was decoded with.",
    )
    require(
        _phones(lattice, old)[2][offsets[offsets < offsets[-1]]].all(),
        "the lattice's arcs do not start where phones do. Decode with the new model instead.",
    )


def _phones(lattice: WordLattice, model: TransitionModel) -> tuple[np.ndarray, ...]:
    """The phones of all arcs end to end, each arc's offset in them, and where each one starts."""
    is_first = model.begins_phone[lattice.alignment]
    offsets = offsets_of(is_first)[lattice.alignment_offsets]
    return model.phones[lattice.alignment[is_first]], offsets, is_first


def _split(
    lattice: WordLattice, model: TransitionModel, size: int, backwards: bool
) -> tuple[Expansion, np.ndarray]:
    """Also returns the `size` phones before (or after) each arc as digits, the nearest lowest."""
    (phones, phone_offsets, _), last = _phones(lattice, model), lattice.num_states - 1
    sources, destinations = lattice.sources, lattice.destinations
    spans = np.column_stack([phone_offsets[:-1], phone_offsets[1:]])
    if backwards:
        sources, destinations = last - destinations, last - sources
        phones, spans = phones[::-1].copy(), len(phones) - spans[:, ::-1]
    offsets, arcs = group_by(sources, last + 1)
    spelt = _PhoneArcs(offsets, destinations[arcs], spans[arcs], phones)
    fill = partial(_follow_phones, spelt, len(model.topologies), size)
    found, codes = split_by_history(fill, last + 1, len(arcs), 0)
    found, codes = found._replace(arcs=arcs[found.arcs]), codes.astype(np.int64)
    if not backwards:
        return found, codes
    end = len(found.states) - 1
    # Each state's arcs keep their order, which decides between tied homophones.
    order = np.lexsort((found.arcs, end - found.destinations))
    turned = end - found.destinations[order], end - found.sources[order], found.arcs[order]
    return Expansion(*turned, last - found.states[::-1]), codes[order]


@kernel
def _follow_phones(arcs: _PhoneArcs, base: int, size: int, histories: Histories) -> bool:
    """A history is the last `size` phones, as digits in that base."""
    (offsets, destinations, spans, phones), modulus = arcs, base**size
    for state in range(len(offsets) - 1):
        node = histories.nodes_of_state[state]
        while node != EMPTY:
            for arc in range(offsets[state], offsets[state + 1]):
                before = after = histories.nodes[node].history
                for index in range(spans[arc, 0], spans[arc, 1]):
                    after = np.uint32((after * base + phones[index]) % modulus)
                if not follow(histories, node, arc, destinations[arc], after, np.float64(before)):
                    return False
            node = histories.nodes[node].next
    return True
