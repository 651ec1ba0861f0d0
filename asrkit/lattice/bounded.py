"""Pruning by exact scores to the end, with a beam that narrows until the work fits in memory."""

import logging
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from asrkit.errors import require
from asrkit.kernels.jit import kernel

logger = logging.getLogger(__name__)

Result = TypeVar("Result")

_NARROWING = 0.7
# Narrowing starts no wider than the first of these, and below the second keeps only the best path.
_WIDEST, _NARROWEST = 30.0, 0.1


class ScoredDag(NamedTuple):
    """A lattice with one score on each arc. Arcs are sorted by source and lead to higher states."""

    offsets: np.ndarray  # int64 [states + 1]
    destinations: np.ndarray  # int32
    scores: np.ndarray  # float64
    to_end: np.ndarray  # float64 [states], the best score from each to the last

    @classmethod
    def build(
        cls, offsets: np.ndarray, destinations: np.ndarray, scores: np.ndarray
    ) -> "ScoredDag":
        destinations = np.ascontiguousarray(destinations, np.int32)
        arcs = cls(offsets, destinations, scores, np.zeros(len(offsets) - 1))
        _score_to_end(arcs)
        require(
            np.isfinite(arcs.to_end[0]),
            "the lattice has no path with a finite score. Check the scores that it was made with.",
        )
        return arcs

    def best_path(self) -> np.ndarray:
        taken = np.empty(len(self.to_end), np.int64)
        return taken[: _follow_best(self, taken)]


def combined_scores(graph: np.ndarray, acoustic: np.ndarray, lm_weight: float) -> np.ndarray:
    """float64 graph + acoustic / lm_weight"""
    require(lm_weight > 0, f"the LM weight is {lm_weight}, but must be more than 0.")
    return graph + acoustic.astype(np.float64) / lm_weight


def within_limit(
    attempt: Callable[[ScoredDag, float, int], Result | None],
    arcs: ScoredDag,
    beam: float,
    capacity: int,
    limit: int,
) -> Result:
    """Repeat `attempt(arcs, lowest score of a path, capacity)` until it finds room enough.

    The capacity grows up to the limit, and from there on the beam narrows. An attempt must need
    no more than 4 for each state of a lattice that has one path.
    """
    require(beam >= 0, f"the lattice beam is {beam}, but must be 0 or more.")
    limit, best = max(limit, 4 * len(arcs.to_end)), float(arcs.to_end[0])
    rounding = 1e-4 + 1e-12 * abs(best)
    while True:
        cutoff = max(best - beam - rounding, -1e300)
        if (result := attempt(arcs, cutoff, min(capacity, limit))) is not None:
            return result
        if capacity < limit:
            capacity *= 4
        elif beam > _NARROWEST:
            beam = _NARROWING * min(beam, _WIDEST)
            logger.debug("a lattice is too large, so its beam narrows to %.2f", beam)
        else:  # no beam can part paths that tie
            path, scores = arcs.best_path(), np.full(len(arcs.scores), -np.inf)
            scores[path] = arcs.scores[path]
            arcs = ScoredDag.build(arcs.offsets, arcs.destinations, scores)


@kernel
def _score_to_end(arcs: ScoredDag) -> None:
    for state in range(len(arcs.to_end) - 2, -1, -1):
        best = -np.inf
        for arc in range(arcs.offsets[state], arcs.offsets[state + 1]):
            score = arcs.scores[arc] + arcs.to_end[arcs.destinations[arc]]
            if score > best:
                best = score
        arcs.to_end[state] = best


@kernel
def _follow_best(arcs: ScoredDag, taken: np.ndarray) -> int:
    state = length = 0
    while state < len(arcs.to_end) - 1:
        arc = arcs.offsets[state]
        while arcs.scores[arc] + arcs.to_end[arcs.destinations[arc]] != arcs.to_end[state]:
            arc += 1
        taken[length], state = arc, arcs.destinations[arc]
        length += 1
    return length
