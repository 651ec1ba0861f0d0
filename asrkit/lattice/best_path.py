"""The best path through a lattice, under many weightings at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from asrkit.kernels.jit import kernel, vector_kernel
from asrkit.lattice.lattice import FramePath, Lattice


class Weighting(NamedTuple):
    """A path scores: graph + acoustic / lm_weight - word_penalty × words."""

    lm_weight: float
    word_penalty: float


class ScoredArcs(NamedTuple):
    """Of either kind of lattice. Each leads to a higher state, and the last state is the end."""

    offsets: np.ndarray
    destinations: np.ndarray
    graph_scores: np.ndarray
    acoustic_scores: np.ndarray
    has_word: np.ndarray


def best_paths(lattice: Lattice, weightings: Sequence[Weighting]) -> list[FramePath]:
    graph = lattice.graph
    arcs = ScoredArcs(
        graph.arc_offsets,
        np.ascontiguousarray(graph.destinations),
        np.ascontiguousarray(graph.scores),
        lattice.acoustic_scores,
        graph.words > 0,
    )
    return [lattice.path(taken) for taken in best_arcs(arcs, weightings)]


def best_arcs(arcs: ScoredArcs, weightings: Sequence[Weighting]) -> list[np.ndarray]:
    """The arcs of the best path under each weighting."""
    to_end = scores_to_end(arcs, weightings)
    taken, paths = np.empty(len(to_end), np.int64), []
    for column, (lm_weight, penalty) in enumerate(weightings):
        length = _follow(arcs, 1 / lm_weight, float(penalty), to_end, column, taken)
        paths.append(taken[:length].copy())
    return paths


def scores_to_end(arcs: ScoredArcs, weightings: Sequence[Weighting]) -> np.ndarray:
    """[states, weightings] of the best score from each state to the last."""
    scales = np.array([1 / weighting.lm_weight for weighting in weightings])
    penalties = np.array([weighting.word_penalty for weighting in weightings], float)
    to_end = np.empty((len(arcs.offsets) - 1, len(weightings)))
    _score_backwards(arcs, scales, penalties, to_end)
    return to_end


@vector_kernel
def _score_backwards(
    arcs: ScoredArcs, scales: np.ndarray, penalties: np.ndarray, to_end: np.ndarray
) -> None:
    for state in range(len(to_end) - 1, -1, -1):
        best = to_end[state]
        for column in range(len(scales)):
            best[column] = 0.0 if state == len(to_end) - 1 else -1e300
        for arc in range(arcs.offsets[state], arcs.offsets[state + 1]):
            onward = to_end[arcs.destinations[arc]]
            graph, acoustic = arcs.graph_scores[arc], arcs.acoustic_scores[arc]
            words = np.float64(arcs.has_word[arc])
            for column in range(len(scales)):
                score = graph + acoustic * scales[column] - words * penalties[column]
                best[column] = max(best[column], score + onward[column])


@kernel
def _follow(
    arcs: ScoredArcs,
    scale: float,
    penalty: float,
    to_end: np.ndarray,
    column: int,
    taken: np.ndarray,
) -> int:
    state = length = 0
    while arcs.offsets[state] < arcs.offsets[state + 1]:
        best, taken[length] = -np.inf, arcs.offsets[state]
        for arc in range(arcs.offsets[state], arcs.offsets[state + 1]):
            score = arcs.graph_scores[arc] + arcs.acoustic_scores[arc] * scale
            score += to_end[arcs.destinations[arc], column] - arcs.has_word[arc] * penalty
            if score > best:
                best, taken[length] = score, arc
        state = arcs.destinations[taken[length]]
        length += 1
    return length
