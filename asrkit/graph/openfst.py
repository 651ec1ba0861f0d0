"""Moving graphs to and from OpenFst, through the bytes of a `ConstFst` file.

Its states and arcs are plain arrays, so no arc is handled in Python.
"""

import struct
import tempfile
from pathlib import Path
from typing import NamedTuple

import kaldifst
import numpy as np

from asrkit.graph.graph import EPSILON, FINAL, Arcs, Graph
from asrkit.kernels.ragged import offsets_of

MAGIC = 2125659606
# Magic number, FST type, arc type, file version and flags; then properties, start, states, arcs.
SIGNATURE = struct.pack("<ii5si8sii", MAGIC, 5, b"const", 8, b"standard", 2, 0)
SIZES = struct.Struct("<Qqqq")
_EXPANDED = 1
STATE = np.dtype(
    [("final", "<f4"), ("first", "<u4"), ("arcs", "<u4"), ("no_label", "<u4"), ("no_word", "<u4")]
)
ARC = np.dtype([("label", "<i4"), ("word", "<i4"), ("cost", "<f4"), ("destination", "<i4")])


class FstArrays(NamedTuple):
    start: int
    final_costs: np.ndarray  # [states], infinite where a state is not final
    sources: np.ndarray  # [arcs]
    arcs: np.ndarray  # of ARC


def to_openfst(graph: Graph) -> kaldifst.StdVectorFst:
    is_final = graph.labels == FINAL
    inner, count = ~is_final, graph.num_states - 1
    arcs = np.empty(np.count_nonzero(inner), ARC)
    arcs["label"], arcs["word"] = graph.labels[inner], graph.words[inner]
    arcs["cost"], arcs["destination"] = -graph.scores[inner], graph.destinations[inner]
    sources, states = graph.sources[inner], np.empty(count, STATE)
    states["final"] = np.inf
    states["final"][graph.sources[is_final]] = -graph.scores[is_final]
    states["arcs"] = np.bincount(sources, minlength=count)
    states["first"] = offsets_of(states["arcs"])[:-1]
    states["no_label"] = np.bincount(sources[arcs["label"] == EPSILON], minlength=count)
    states["no_word"] = np.bincount(sources[arcs["word"] == EPSILON], minlength=count)
    header = SIGNATURE + SIZES.pack(_EXPANDED, 0, count, len(arcs))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "graph.fst")
        path.write_bytes(b"".join([header, states.data, arcs.data]))
        return kaldifst.StdVectorFst(kaldifst.StdConstFst.read(str(path)))


def graph_of(fst: FstArrays) -> Graph:
    start, final_costs, sources, arcs = fst
    numbers = np.arange(len(final_costs))
    if start > 0:
        numbers[[0, start]] = start, 0
    finals, destinations = np.isfinite(final_costs), numbers[arcs["destination"]]
    return Graph.build(
        Arcs(numbers[sources], destinations, arcs["label"], -arcs["cost"], arcs["word"]),
        Arcs(numbers[finals], 0, FINAL, -final_costs[finals]),
    )
