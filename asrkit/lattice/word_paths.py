"""The best paths through a word lattice. A path is an array of arcs.

N-best lists are an A* search whose estimate is exact (Soong and Huang, 1991). Pruning is by the
best path through each arc (Sixtus and Ortmanns, 1999). The path with the fewest errors gives the
graph error rate of Ortmanns, Ney and Aubert (1997).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from asrkit.io.text import matching_form
from asrkit.kernels.jit import kernel
from asrkit.kernels.ragged import offsets_of
from asrkit.lattice.best_path import ScoredArcs, Weighting, best_arcs, scores_to_end
from asrkit.lattice.bounded import combined_scores
from asrkit.lattice.expansion import Expansion
from asrkit.lattice.header import LatticeHeader
from asrkit.lattice.indexing import EMPTY, find_slot, hash_table, scramble
from asrkit.lattice.lattice import WordLattice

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


def prune(lattice: WordLattice, weighting: Weighting, beam: float) -> WordLattice:
    """Keep the arcs of the paths that score within `beam`, 0 or more, of the best."""
    losses, behind = arc_losses(lattice, weighting), np.full(lattice.num_states, np.inf)
    _least_losses(lattice.sources, lattice.destinations, losses, behind)
    # These are the very sums that the kernel took, so rounding leaves no dead ends.
    arcs, states = np.flatnonzero(behind[lattice.sources] + losses <= beam), behind <= beam
    numbers = np.cumsum(states, dtype=np.int32) - 1
    ends = numbers[lattice.sources[arcs]], numbers[lattice.destinations[arcs]]
    return Expansion(*ends, arcs, np.flatnonzero(states)).apply(lattice)


@kernel
def _least_losses(
    sources: np.ndarray, destinations: np.ndarray, losses: np.ndarray, behind: np.ndarray
) -> None:
    """Fill `behind` with how far the best path through each state is behind the best of all."""
    behind[0] = 0.0
    for arc in range(len(sources)):
        state = destinations[arc]
        behind[state] = min(behind[state], behind[sources[arc]] + losses[arc])


class OraclePath(NamedTuple):
    errors: int
    arcs: np.ndarray


class _Arcs(NamedTuple):
    offsets: np.ndarray
    destinations: np.ndarray
    labels: np.ndarray  # 0 for an arc that says nothing


class Oracle:
    """Compares words as scoring does: without fillers, case or the style of apostrophes."""

    def __init__(self, header: LatticeHeader) -> None:
        forms = list(map(matching_form, header.words))
        self._ids = {form: word for word, form in enumerate(forms, 1)}
        self._labels = np.array([0, *map(self._ids.get, forms)]) * header.is_spoken
        self._fillers = {forms[word - 1] for word in header.fillers}
        self._fillers -= {form for form in self._fillers if self._ids[form] in self._labels}

    def spoken(self, reference: Sequence[str]) -> list[str]:
        return [word for word in reference if matching_form(word) not in self._fillers]

    def __call__(self, lattice: WordLattice, reference: Sequence[str]) -> OraclePath:
        forms = map(matching_form, self.spoken(reference))
        wanted = np.array([self._ids.get(form, -1) for form in forms], np.int64)
        arcs = _Arcs(lattice.arc_offsets, lattice.destinations, self._labels[lattice.words])
        errors = np.empty((lattice.num_states, len(wanted) + 1), np.int32)
        _count_backwards(arcs, wanted, errors)
        taken = np.empty(lattice.num_states, np.int64)
        return OraclePath(int(errors[0, 0]), taken[: _follow(arcs, wanted, errors, taken)])


@kernel
def _count_backwards(arcs: _Arcs, wanted: np.ndarray, errors: np.ndarray) -> None:
    """Fill `errors[s, i]` with the fewest edits between `wanted[i:]` and a path on from s."""
    size = len(wanted)
    for state in range(len(errors) - 1, -1, -1):
        fewest = errors[state]
        for place in range(size + 1):
            fewest[place] = size - place if state == len(errors) - 1 else 1 << 30
        for arc in range(arcs.offsets[state], arcs.offsets[state + 1]):
            onward, label = errors[arcs.destinations[arc]], arcs.labels[arc]
            for place in range(size + 1):
                fewest[place] = min(fewest[place], onward[place] + (label != 0))
            for place in range(size if label else 0):
                fewest[place] = min(fewest[place], onward[place + 1] + (label != wanted[place]))
        for place in range(size - 1, -1, -1):
            fewest[place] = min(fewest[place], fewest[place + 1] + 1)


@kernel
def _follow(arcs: _Arcs, wanted: np.ndarray, errors: np.ndarray, taken: np.ndarray) -> int:
    state = place = length = 0
    while state < len(errors) - 1:
        fewest, chosen, step = errors[state, place], -1, 1  # a deletion, unless an arc is as good
        for arc in range(arcs.offsets[state], arcs.offsets[state + 1]):
            onward, label = errors[arcs.destinations[arc]], arcs.labels[arc]
            can_pair = label != 0 and place < len(wanted)
            if can_pair and onward[place + 1] + (label != wanted[place]) == fewest:
                chosen, step = arc, 1
            elif onward[place] + (label != 0) == fewest:
                chosen, step = arc, 0
        place += step
        if chosen >= 0:
            taken[length], state = chosen, arcs.destinations[chosen]
            length += 1
    return length
