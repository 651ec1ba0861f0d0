"""Forward-backward over a lattice, in the log semiring.

Rabiner (1989), "A tutorial on hidden Markov models and selected applications in speech
recognition". Expected rewards are as in Povey and Woodland (2002), "Minimum phone error and
I-smoothing for improved discriminative training".
"""

import math
from typing import NamedTuple

import numpy as np

from asrkit.graph.graph import Graph
from asrkit.kernels.jit import kernel
from asrkit.lattice.lattice import Lattice

NEGLIGIBLE_POSTERIOR = 1e-3


class FramePosteriors(NamedTuple):
    """The posterior of each (frame, pdf) that has one worth counting."""

    frames: np.ndarray
    pdfs: np.ndarray
    weights: np.ndarray

    @classmethod
    def summed(cls, frames: np.ndarray, pdfs: np.ndarray, weights: np.ndarray) -> "FramePosteriors":
        """From entries that may repeat a frame and a pdf. The result is sorted by both."""
        base = int(pdfs.max(initial=0)) + 1
        keys, inverse = np.unique(frames.astype(np.int64) * base + pdfs, return_inverse=True)
        sums = np.bincount(inverse, weights)
        kept = sums >= NEGLIGIBLE_POSTERIOR
        return cls(keys[kept] // base, keys[kept] % base, sums[kept])


class _Sums(NamedTuple):
    """float64 [states], over the paths into each state and over those out of it."""

    forward: np.ndarray
    backward: np.ndarray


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
    totals = forward, backward = _Sums(*np.full((2, graph.num_states), -np.inf))
    _sum_paths(graph.arcs, scores, totals)
    total = float(forward[-1])
    posteriors = np.exp(forward[graph.sources] + scores + backward[graph.destinations] - total)
    if rewards is None:
        return posteriors, total
    expected = before, after = _Sums(*np.zeros((2, graph.num_states)))
    _expect_rewards(graph.arcs, scores, rewards, totals, expected)
    through = before[graph.sources] + rewards + after[graph.destinations]
    return posteriors * (through - before[-1]), float(before[-1])


def frame_posteriors(lattice: Lattice, acoustic_scale: float) -> FramePosteriors:
    graph, (weights, _) = lattice.graph, arc_posteriors(lattice, acoustic_scale)
    emitting = graph.labels > 0
    frames, pdfs = lattice.frames[graph.sources[emitting]], graph.labels[emitting] - 1
    return FramePosteriors.summed(frames, pdfs, weights[emitting])


@kernel
def log_add(first: float, second: float) -> float:
    high, low = max(first, second), min(first, second)
    return high + math.log1p(math.exp(low - high)) if low > high - 36.0 else high


@kernel
def _sum_paths(arcs: np.ndarray, scores: np.ndarray, totals: _Sums) -> None:
    forward, backward = totals
    forward[0] = backward[-1] = 0.0
    for arc in range(len(arcs)):
        source, destination = arcs[arc, 0], arcs[arc, 1]
        forward[destination] = log_add(forward[destination], forward[source] + scores[arc])
    for arc in range(len(arcs) - 1, -1, -1):
        source, destination = arcs[arc, 0], arcs[arc, 1]
        backward[source] = log_add(backward[source], backward[destination] + scores[arc])


@kernel
def _expect_rewards(
    arcs: np.ndarray, scores: np.ndarray, rewards: np.ndarray, totals: _Sums, expected: _Sums
) -> None:
    (forward, backward), (before, after) = totals, expected
    for arc in range(len(arcs)):
        source, destination = arcs[arc, 0], arcs[arc, 1]
        share = math.exp(forward[source] + scores[arc] - forward[destination])
        before[destination] += share * (before[source] + rewards[arc])
    for arc in range(len(arcs) - 1, -1, -1):
        source, destination = arcs[arc, 0], arcs[arc, 1]
        share = math.exp(backward[destination] + scores[arc] - backward[source])
        after[source] += share * (after[destination] + rewards[arc])
