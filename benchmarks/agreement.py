"""Whether two results are the same, as far as float32 can tell."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.tasks import BestPath, Moments, Transducer

# Errors are relative to 1 + the size of the value. Each limit is several times that seen on speech.
_FEATURE_ERROR = 3e-3
_SCORE_ERROR = 2e-4
_MOMENT_ERROR = 3e-3
_TOTAL_ERROR = 5e-6


class Agreement(NamedTuple):
    holds: bool
    summary: str


def compare_features(ours: np.ndarray, theirs: np.ndarray) -> Agreement:
    return _compare_arrays(ours, theirs, _FEATURE_ERROR)


def compare_scores(ours: np.ndarray, theirs: np.ndarray) -> Agreement:
    return _compare_arrays(ours, theirs, _SCORE_ERROR)


def compare_moments(ours: Moments, theirs: Moments) -> Agreement:
    if not _same_total(ours.log_likelihood, theirs.log_likelihood):
        return Agreement(False, f"totals {ours.log_likelihood:.2f}, {theirs.log_likelihood:.2f}")
    return _compare_arrays(ours.sums, theirs.sums, _MOMENT_ERROR)


def compare_paths(
    ours: Sequence[BestPath | None],
    theirs: Sequence[BestPath | None],
    graphs: Sequence[Transducer],
    pruned_share: float = 0.0,
    exact_here: bool = False,
) -> Agreement:
    """Paths must have the same words, pdfs and total, or be tied, as homophones are.

    At a narrow beam, what a search keeps depends on the order of its tokens. So `pruned_share` of
    the utterances, rounded up, may have a better path on one side. If our search is
    `exact_here`, as k2's alignment is, any number may be better here and none in the peer.
    """
    counts = Counter(_outcome(*each) for each in zip(ours, theirs, graphs, strict=True))
    pruned = counts["better here"] + counts["better in peer"]
    allowed = counts["better here"] if exact_here else math.ceil(pruned_share * len(ours))
    within = pruned <= allowed and not counts["invalid"]
    summary = ", ".join(f"{count} {outcome}" for outcome, count in counts.most_common())
    return Agreement(within and counts["same"] > 0, summary)


def _compare_arrays(ours: np.ndarray, theirs: np.ndarray, limit: float) -> Agreement:
    if ours.shape != theirs.shape:
        return Agreement(False, f"shapes {ours.shape}, {theirs.shape}")
    error = float((np.abs(ours - theirs) / (1 + np.abs(theirs))).max())
    return Agreement(error <= limit, f"error {error:.0e}")


def _same_total(ours: float, theirs: float) -> bool:
    return abs(ours - theirs) <= _TOTAL_ERROR * (1 + abs(theirs))


def _outcome(ours: BestPath | None, theirs: BestPath | None, graph: Transducer) -> str:
    if ours is None or theirs is None:
        return "better here" if ours else "better in peer" if theirs else "without a path"
    is_tied = _same_total(ours.total, theirs.total)
    if (ours.words, ours.pdfs) == (theirs.words, theirs.pdfs):
        return "same" if is_tied else "invalid"
    if not (_accepts(graph, ours) and _accepts(graph, theirs)):
        return "invalid"
    return "tied" if is_tied else "better here" if ours.total > theirs.total else "better in peer"


def _accepts(graph: Transducer, path: BestPath) -> bool:
    """Whether the graph has a complete path with these pdfs and words."""
    arcs: dict[tuple[int, int], list[tuple[int, int]]] = {}
    columns = graph.sources, graph.labels, graph.destinations, graph.words
    for source, label, destination, word in zip(*(c.tolist() for c in columns), strict=True):
        arcs.setdefault((source, label), []).append((destination, word))

    # A place is a state, and the number of words on the way to it.
    def follow(places: set[tuple[int, int]], label: int) -> set[tuple[int, int]]:
        return {
            (destination, said + (word > 0))
            for state, said in places
            for destination, word in arcs.get((state, label), ())
            if word == 0 or path.words[said : said + 1] == [word]
        }

    places = {(0, 0)}
    for label in [*(pdf + 1 for pdf in path.pdfs), -1]:
        while reached := follow(places, 0) - places:
            places |= reached
        places = follow(places, label)
    return any(said == len(path.words) for _, said in places)
