"""Removing input epsilons, for engines in which every arc takes a frame.

The usual way copies a state's outgoing arcs to each state that reaches it by epsilon. With back-off
that is ruinous, since every history reaches the unigram state and its many arcs. Here an epsilon is
folded into the arcs that come *before* it, and those are few: one that enters, and a self-loop.
Paths stay one to one, so totals are the same in every semiring.
"""

from typing import NamedTuple

import numpy as np

from asrkit.errors import require
from asrkit.graph.graph import EPSILON, Arcs, Graph
from asrkit.kernels.ragged import gather_rows, offsets_of, places_of, rows_of

MAX_EPSILON_DEPTH = 1000
_MAX_GROWTH = 100  # in arcs


class Phrases:
    """Labels for runs of words that folding has put on one arc. They count down from -1."""

    def __init__(self) -> None:
        self.runs: list[tuple[int, ...]] = []

    def join(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The label of each `first` followed by its `second`."""
        joined, both = first + second, (first != 0) & (second != 0)
        pairs, inverse = np.unique(
            np.stack([first[both], second[both]]), axis=1, return_inverse=True
        )
        joined[both] = -1 - len(self.runs) - inverse.ravel()
        self.runs += [self._words(left) + self._words(right) for left, right in pairs.T.tolist()]
        return joined

    def spell_out(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How many entries each label becomes (at least one), and those entries."""
        folded = np.flatnonzero(labels < 0)
        runs = [self._words(label) for label in labels[folded].tolist()]
        counts = np.ones(len(labels), np.int64)
        counts[folded] = [len(run) for run in runs]
        words = np.repeat(labels, counts)
        words[words < 0] = [word for run in runs for word in run]
        return counts, words

    def _words(self, label: int) -> tuple[int, ...]:
        return self.runs[-1 - label] if label < 0 else (label,)


class EpsilonFree(NamedTuple):
    graph: Graph
    phrases: Phrases


class _Paths(NamedTuple):
    """Paths of epsilons, the empty ones too."""

    sources: np.ndarray
    destinations: np.ndarray
    scores: np.ndarray
    words: np.ndarray


def remove_epsilons(graph: Graph) -> EpsilonFree:
    """An arc that is left with several words has the label of a phrase for them."""
    phrases = Phrases()
    if not (graph.labels == EPSILON).any():
        return EpsilonFree(graph, phrases)
    closure = _closure(graph, phrases)
    # State 0 is a new start. Nothing comes before it, so its epsilons are folded forwards.
    useful = graph.labels != EPSILON
    starts = np.flatnonzero(closure.sources == 0)
    paths, first_arcs = gather_rows(graph.arc_offsets, closure.destinations[starts])
    paths, first_arcs = starts[paths[useful[first_arcs]]], first_arcs[useful[first_arcs]]
    arcs = np.append(first_arcs, np.flatnonzero(useful))
    sources = np.append(np.zeros_like(first_arcs), graph.sources[useful] + 1)
    scores, words = graph.scores[arcs].astype(np.float64), graph.words[arcs]
    scores[: len(paths)] += closure.scores[paths]
    words[: len(paths)] = phrases.join(closure.words[paths], words[: len(paths)])

    offsets = offsets_of(np.bincount(closure.sources, minlength=graph.num_states))
    copies, paths = gather_rows(offsets, graph.destinations[arcs])
    folded = Arcs(
        sources[copies],
        closure.destinations[paths] + 1,
        graph.labels[arcs[copies]],
        scores[copies] + closure.scores[paths],
        phrases.join(words[copies], closure.words[paths]),
        graph.transition_ids[arcs[copies]],
    )
    return EpsilonFree(Graph.build(folded), phrases)


def _closure(graph: Graph, phrases: Phrases) -> _Paths:
    """The paths that end where something else than an epsilon can follow, sorted by source."""
    epsilons = np.flatnonzero(graph.labels == EPSILON)
    offsets = offsets_of(np.bincount(graph.sources[epsilons], minlength=graph.num_states))
    states = np.arange(graph.num_states)
    levels = [_Paths(states, states, np.zeros(len(states)), np.zeros(len(states), np.int32))]
    while len((last := levels[-1]).sources):
        extensions = np.diff(offsets)[last.destinations].sum()
        require(
            len(levels) <= MAX_EPSILON_DEPTH
            and extensions + sum(len(level.sources) for level in levels[1:])
            <= _MAX_GROWTH * graph.num_arcs,
            "the graph has a cycle of arcs that take no frame, or too many paths of them. "
            "Remove its epsilons.",
        )
        paths, positions = gather_rows(offsets, last.destinations)
        arcs = epsilons[positions]
        scores, words = last.scores[paths] + graph.scores[arcs], graph.words[arcs]
        words = phrases.join(last.words[paths], words)
        levels.append(_Paths(last.sources[paths], graph.destinations[arcs], scores, words))
    closure = _Paths(*map(np.concatenate, zip(*levels, strict=True)))
    goes_on = np.diff(graph.arc_offsets) > np.diff(offsets)
    goes_on[-1] = True
    kept = np.flatnonzero(goes_on[closure.destinations])
    order = kept[np.argsort(closure.sources[kept], kind="stable")]
    return _Paths(*(column[order] for column in closure))


def unfold_phrases(graph: Graph, phrases: Phrases) -> tuple[Graph, np.ndarray, np.ndarray]:
    """Give each word of a phrase its own arc, on epsilons that come before the phrase's arc.

    A graph whose arcs all lead to higher states stays so. Also returns the old arc of each new one
    (-1 for the epsilons), and the old state of each new one.
    """
    counts, words = phrases.spell_out(graph.words)
    extra = np.bincount(graph.sources, counts - 1, graph.num_states).astype(np.int64)
    numbers = offsets_of(extra + 1)
    arcs, steps = rows_of(counts), places_of(counts)
    is_last = steps == counts[arcs] - 1
    # The new states of an arc follow its source, after those of the source's earlier arcs.
    inner = (graph.sources + offsets_of(counts - 1)[:-1])[arcs] + steps
    sources = np.where(steps == 0, numbers[graph.sources[arcs]], inner)
    labels = np.where(is_last, graph.labels[arcs], EPSILON)
    order = np.lexsort((labels, sources))
    unfolded = Arcs(
        sources,
        np.where(is_last, numbers[graph.destinations[arcs]], inner + 1),
        labels,
        graph.scores[arcs] * is_last,
        words,
        graph.transition_ids[arcs] * is_last,
    )
    return Graph.build(unfolded), np.where(is_last, arcs, -1)[order], rows_of(extra + 1)
