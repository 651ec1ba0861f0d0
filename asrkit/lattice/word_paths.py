"""The best paths through a word lattice. A path is an array of arcs.

N-best lists are an A* search whose estimate is exact (Soong and Huang, 1991).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from asrkit.kernels.jit import kernel
from asrkit.kernels.ragged import offsets_of
from asrkit.lattice.best_path import ScoredArcs, Weighting, best_arcs, scores_to_end
from asrkit.lattice.bounded import combined_scores
from asrkit.lattice.indexing import EMPTY, find_slot, hash_table, scramble
from asrkit.lattice.word_lattice import WordLattice

_FULL = -1


def best_word_paths(lattice: WordLattice, weightings: Sequence[Weighting]) -> list[np.ndarray]:
    """The best path under each weighting."""
    return best_arcs(_scored_arcs(lattice), weightings)


def arc_scores(lattice: WordLattice, weighting: Weighting) -> np.ndarray:
    """float64 [arcs]. A path's score is the sum of its arcs'."""
    scores = combined_scores(lattice.graph_scores, lattice.acoustic_scores, weighting.lm_weight)
    return scores - weighting.word_penalty * (lattice.words > 0)


def arc_losses(lattice: WordLattice, weighting: Weighting) -> np.ndarray:
    """How much worse each arc is than the best way on from its source: 0 or more.

    A path falls behind the best path by the sum of its arcs' losses.
    """
    if not lattice.num_arcs:
        return np.zeros(0)
    to_end = scores_to_end(_scored_arcs(lattice), [weighting])[:, 0]
    onward = arc_scores(lattice, weighting) + to_end[lattice.destinations]
    # Not `to_end`, which was rounded differently: one arc of each state must lose exactly nothing.
    return np.maximum.reduceat(onward, lattice.arc_offsets[:-2])[lattice.sources] - onward


def n_best(
    lattice: WordLattice, weighting: Weighting, n: int, labels: np.ndarray | None = None
) -> list[np.ndarray]:
    """The best path of each of the `n` best word sequences, best first.

    `labels` [arcs] tell sequences apart in place of the words, with 0 for an arc to pass over.
    """
    if not lattice.num_arcs:
        return [np.zeros(0, np.int64)][:n]
    words = (lattice.words if labels is None else labels).astype(np.uint64)
    arcs = _Choices(
        lattice.arc_offsets, lattice.destinations, words, arc_losses(lattice, weighting)
    )
    capacity, found = 1 << 10, _FULL
    while found == _FULL:
        capacity *= 4
        search = _Search.empty(capacity)
        found = _search(arcs, search, min(n, capacity))
    ends = search.ends[:found]
    offsets = offsets_of(search.depths[ends])
    taken = np.empty(offsets[-1], np.int64)
    _trace(search, offsets, taken)
    return np.split(taken, offsets[1:])[:-1]


def _scored_arcs(lattice: WordLattice) -> ScoredArcs:
    return ScoredArcs(
        lattice.arc_offsets,
        lattice.destinations,
        lattice.graph_scores,
        lattice.acoustic_scores,
        lattice.words > 0,
    )


class _Choices(NamedTuple):
    offsets: np.ndarray
    destinations: np.ndarray
    words: np.ndarray
    losses: np.ndarray


class _Search(NamedTuple):
    """A node is the beginning of a path: its parent and one arc more. Node 0 has no arcs."""

    parents: np.ndarray
    arcs: np.ndarray
    depths: np.ndarray
    heap: np.ndarray  # the nodes that wait, with the least loss first
    ends: np.ndarray  # the nodes that are whole paths
    losses: np.ndarray
    histories: np.ndarray  # a hash of each node's words
    seen: np.ndarray  # a hash table of (history, state)

    @classmethod
    def empty(cls, capacity: int) -> "_Search":
        parents, arcs, depths, heap, ends = np.zeros((5, capacity), np.int64)
        histories, seen = np.zeros(capacity, np.uint64), hash_table(capacity)
        return cls(parents, arcs, depths, heap, ends, np.zeros(capacity), histories, seen)


@kernel
def _search(arcs: _Choices, search: _Search, n: int) -> int:
    """Each node from the heap is followed to the end, so that ties cannot widen the search."""
    nodes, waiting, found = 1, 1, 0
    while waiting and found < n:
        node = _pop(search, waiting)
        waiting -= 1
        state = arcs.destinations[search.arcs[node]] if node else 0
        while _is_new(search, node, state):
            first, last = arcs.offsets[state], arcs.offsets[state + 1]
            if first == last:
                search.ends[found] = node
                found += 1
                break
            if nodes + last - first > len(search.parents):
                return _FULL
            best = 0
            for arc in range(first, last):
                _extend(arcs, search, node, arc, nodes)
                if best == 0 and not arcs.losses[arc] > 0:
                    best = nodes
                else:
                    _push(search, waiting, nodes)
                    waiting += 1
                nodes += 1
            node, state = best, arcs.destinations[search.arcs[best]]
    return found


@kernel
def _extend(arcs: _Choices, search: _Search, parent: int, arc: int, node: int) -> None:
    search.parents[node], search.arcs[node] = parent, arc
    search.depths[node] = search.depths[parent] + 1
    search.losses[node] = search.losses[parent] + arcs.losses[arc]
    history, word = search.histories[parent], arcs.words[arc]
    search.histories[node] = scramble(history ^ word) if word else history


@kernel
def _is_new(search: _Search, node: int, state: int) -> bool:
    """Whether this is the first node to reach the state with its words, and so the best."""
    slot = search.seen[find_slot(search.seen, search.histories[node] ^ np.uint64(state))]
    if slot.value == EMPTY:
        slot.value = node
    return slot.value == node


@kernel
def _push(search: _Search, size: int, node: int) -> None:
    heap, losses, place = search.heap, search.losses, size
    while place and losses[heap[(place - 1) // 2]] > losses[node]:
        heap[place], place = heap[(place - 1) // 2], (place - 1) // 2
    heap[place] = node


@kernel
def _pop(search: _Search, size: int) -> int:
    heap, losses = search.heap, search.losses
    top, place = heap[0], 0
    while 2 * place + 2 < size:
        child = 2 * place + 1
        if child + 1 < size - 1 and losses[heap[child + 1]] < losses[heap[child]]:
            child += 1
        heap[place], place = heap[child], child
    _push(search, place, heap[size - 1])
    return top


@kernel
def _trace(search: _Search, offsets: np.ndarray, taken: np.ndarray) -> None:
    for path in range(len(offsets) - 1):
        node = search.ends[path]
        for place in range(offsets[path + 1] - 1, offsets[path] - 1, -1):
            taken[place], node = search.arcs[node], search.parents[node]
