"""Merging the states that have the same future. No weight is pushed: that would upset pruning.

Moore, "Gedanken-experiments on sequential machines", 1956. A class of states is named by a 64-bit
hash of their next few arcs, so a round of refinement is one pass over the arcs and sorts nothing.
"""

import numpy as np

from asrkit.graph.graph import Graph
from asrkit.graph.numbering import renumber
from asrkit.kernels.jit import kernel

RESOLUTION = 1 / 1024  # scores that are closer than this may be taken for equal
_ROUNDS = 6  # between two counts of the classes


def minimize(graph: Graph) -> Graph:
    """Every state must lie on a path."""
    return renumber(graph, equivalent_states(graph))


def equivalent_states(graph: Graph) -> np.ndarray:
    """int32 [states]: the lowest state whose paths have the same labels, words and scores."""
    keys = np.empty(graph.num_arcs, np.int64)
    _hash_arcs(graph.arcs, graph.arcs.view(np.float32), graph.words, keys)
    destinations = np.ascontiguousarray(graph.destinations)
    hashes, lowest = np.zeros(graph.num_states, np.int64), np.arange(graph.num_states, dtype="i4")
    # A state that is alone in its class stays so, and needs no more work.
    unsettled, num_classes = np.arange(graph.num_states), 1
    while len(unsettled):
        refined = np.empty(len(unsettled), np.int64)
        for _ in range(_ROUNDS):
            _refine(graph.arc_offsets, destinations, keys, unsettled, hashes, refined)
        order = np.argsort(refined)
        starts = np.flatnonzero(np.append(True, np.diff(refined[order]) != 0))
        sizes = np.diff(starts, append=len(order))
        if len(starts) == num_classes:
            members = unsettled[order]
            lowest[members] = np.repeat(np.minimum.reduceat(members, starts), sizes)
            break
        unsettled = np.delete(unsettled, order[starts[sizes == 1]])
        num_classes = int(np.count_nonzero(sizes > 1))
    return lowest


@kernel
def mix(seed: int, value: int) -> int:
    """Add a value to a hash. Products wrap around, and the mask makes the shift a logical one."""
    bits = (seed ^ (value * 0x2545F4914F6CDD1D + 1)) * 0x5851F42D4C957F2D
    bits = (bits ^ ((bits >> 32) & 0xFFFFFFFF)) * 0x2545F4914F6CDD1D
    return bits ^ ((bits >> 32) & 0xFFFFFFFF)


@kernel
def _hash_arcs(arcs: np.ndarray, floats: np.ndarray, words: np.ndarray, keys: np.ndarray) -> None:
    for arc in range(len(arcs)):
        labels = (int(arcs[arc, 2]) << 32) + words[arc]
        keys[arc] = mix(mix(0, labels), round(floats[arc, 3] / RESOLUTION))


@kernel
def _refine(
    offsets: np.ndarray,
    destinations: np.ndarray,
    keys: np.ndarray,
    states: np.ndarray,
    hashes: np.ndarray,
    refined: np.ndarray,
) -> None:
    """Look one arc further. A sum does not depend on the order of a state's arcs."""
    for index in range(len(states)):
        state = states[index]
        total = hashes[state]
        for arc in range(offsets[state], offsets[state + 1]):
            total += mix(keys[arc], hashes[destinations[arc]])
        refined[index] = total
    for index in range(len(states)):
        hashes[states[index]] = refined[index]
