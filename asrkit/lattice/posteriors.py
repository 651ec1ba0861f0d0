"""Forward-backward over a lattice, in the log semiring."""

import math
from typing import NamedTuple

import numpy as np

from asrkit.graph.graph import Graph
from asrkit.jit import kernel
from asrkit.lattice.lattice import Lattice

NEGLIGIBLE_POSTERIOR = 1e-3


class FramePosteriors(NamedTuple):
    """The posterior of each (frame, pdf) that has one worth counting."""

    frames: np.ndarray
    pdfs: np.ndarray
    weights: np.ndarray


def arc_posteriors(lattice: Lattice, acoustic_scale: float) -> tuple[np.ndarray, float]:
    """The probability that each arc is taken, and the log of the total over all paths."""
    graph = lattice.graph
    return sum_paths(
        graph, graph.scores + acoustic_scale * lattice.acoustic_scores.astype(np.float64)
    )


def sum_paths(
    graph: Graph, scores: np.ndarray, rewards: np.ndarray | None = None
) -> tuple[np.ndarray, float]:
    """A total over the paths of a lattice's graph, after its derivative by each arc's score.

    The total is the log of the paths' sum or, given the arcs' `rewards`, a path's expected reward.
    """
    forward, backward = np.full((2, graph.num_states), -np.inf)
    _sum_paths(graph.arcs, scores, forward, backward)
    total = float(forward[-1])
    posteriors = np.exp(forward[graph.sources] + scores + backward[graph.destinations] - total)
    if rewards is None:
        return posteriors, total
    before, after = np.zeros((2, graph.num_states))
    _expect_rewards(graph.arcs, scores, rewards, forward, backward, before, after)
    through = before[graph.sources] + rewards + after[graph.destinations]
    return posteriors * (through - before[-1]), float(before[-1])


def frame_posteriors(lattice: Lattice, acoustic_scale: float) -> FramePosteriors:
    graph = lattice.graph
    emitting, base = graph.labels > 0, int(graph.labels.max(initial=1))
    keys = (
        lattice.frames[graph.sources[emitting]].astype(np.int64) * base + graph.labels[emitting] - 1
    )
    keys, inverse = np.unique(keys, return_inverse=True)
    weights = np.bincount(inverse, arc_posteriors(lattice, acoustic_scale)[0][emitting])
    kept = weights >= NEGLIGIBLE_POSTERIOR
    return FramePosteriors(keys[kept] // base, keys[kept] % base, weights[kept])


@kernel
def _log_add(first: float, second: float) -> float:
    high, low = max(first, second), min(first, second)
    return high + math.log1p(math.exp(low - high)) if low > high - 36.0 else high


@kernel
def _sum_paths(
    arcs: np.ndarray, scores: np.ndarray, forward: np.ndarray, backward: np.ndarray
) -> None:
    forward[0] = backward[-1] = 0.0
    for arc in range(len(arcs)):
        source, destination = arcs[arc, 0], arcs[arc, 1]
        forward[destination] = _log_add(forward[destination], forward[source] + scores[arc])
    for arc in range(len(arcs) - 1, -1, -1):
        source, destination = arcs[arc, 0], arcs[arc, 1]
        backward[source] = _log_add(backward[source], backward[destination] + scores[arc])


@kernel
def _expect_rewards(
    arcs: np.ndarray,
    scores: np.ndarray,
    rewards: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
) -> None:
    """The expected reward of the paths into each state, and of those out of it."""
    for arc in range(len(arcs)):
        source, destination = arcs[arc, 0], arcs[arc, 1]
        share = math.exp(forward[source] + scores[arc] - forward[destination])
        before[destination] += share * (before[source] + rewards[arc])
    for arc in range(len(arcs) - 1, -1, -1):
        source, destination = arcs[arc, 0], arcs[arc, 1]
        share = math.exp(backward[destination] + scores[arc] - backward[source])
        after[source] += share * (after[destination] + rewards[arc])
