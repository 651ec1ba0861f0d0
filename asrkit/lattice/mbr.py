"""The sentence with the fewest expected word errors, and the confusion network around it.

Xu, Povey, Mangu and Zhu, "Minimum Bayes risk decoding and system combination based on a recursion
for edit distance", 2011. Starting from the best path, the lattice is aligned to the sentence, and
each word or gap is replaced by what most often stands in its place, until nothing changes.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from asrkit.kernels.ragged import offsets_of
from asrkit.lattice.best_path import Weighting
from asrkit.lattice.confidence import arc_posteriors
from asrkit.lattice.edit_statistics import Slots, WordArcs, align_to_slots
from asrkit.lattice.lattice import WordLattice
from asrkit.lattice.word_paths import best_word_paths

# On held-out speech, words chosen at a scale of 1 were at times worse than the best path's.
CHOOSING_SCALE = 1.5

_MAX_ROUNDS = 20
_REACH = 4  # how many words of the sentence away from its own time an arc may be aligned
_MARGIN = 1e-9  # a rival must win by more than rounding, or ties could alternate


class ConfusionNetwork(NamedTuple):
    """A sentence, and a row of bins of the words that compete for each place in or between it."""

    words: np.ndarray
    confidences: np.ndarray
    starts: np.ndarray  # frames
    ends: np.ndarray  # without the pause; words do not overlap
    bins: np.ndarray  # the bin of each word
    bin_offsets: np.ndarray  # [bins + 1], into the next two
    alternatives: np.ndarray  # words, likeliest first in each bin; 0 is no word
    posteriors: np.ndarray  # they sum to 1 in each bin
    expected_errors: float


def minimum_bayes_risk(
    lattice: WordLattice,
    weighting: Weighting,
    path: np.ndarray | None = None,
    fillers: Collection[int] = (),
    scale: float = 1.0,
    judging_scale: float = 1.0,
) -> ConfusionNetwork:
    """A word's times are the mean over the arcs that vote for it.

    Args:
        path: Arcs. If given, the sentence and its times are this path's, and are only judged.
        fillers: Word ids that count as no word, and so are not in the result.
        scale: In choosing words, a path's posterior is in proportion to exp(scale × its score).
        judging_scale: The same for their confidences, which a high one overstates.
    """
    may_change = path is None
    if path is None:
        [path] = best_word_paths(lattice, [weighting])
    arcs = _word_arcs(lattice, arc_posteriors(lattice, weighting, scale), fillers)
    path = path[arcs.words[path] > 0]
    words, starts, ends = arcs.words[path], arcs.starts[path], arcs.ends[path]
    for rounds_left in reversed(range(_MAX_ROUNDS if may_change else 1)):
        slots = np.zeros(2 * len(words) + 1, np.int32)
        slots[1::2] = words
        edges = np.concatenate([[0], np.column_stack([starts, ends]).ravel(), lattice.frames[-1:]])
        times = (edges[:-1] + edges[1:]) / 2
        errors, votes, support = _vote(arcs, Slots(slots, times), lattice.frames)
        leaders = np.searchsorted(votes["slot"], np.arange(len(slots)))
        if not rounds_left or (votes["weight"][leaders] <= support + _MARGIN).all():
            break
        winners = votes[leaders[votes["word"][leaders] > 0]]
        words, (starts, ends) = winners["word"], _mean_times(winners)
    if scale != judging_scale:
        arcs = _word_arcs(lattice, arc_posteriors(lattice, weighting, judging_scale), fillers)
        errors, votes, support = _vote(arcs, Slots(slots, times), lattice.frames)
    own = votes[(votes["word"] == slots[votes["slot"]]) & (votes["word"] > 0)]
    if may_change and len(own) == len(words):
        starts, ends = _mean_times(own)

    is_bin = (np.bincount(votes["slot"], votes["word"]) > 0) | (slots > 0)
    votes = votes[is_bin[votes["slot"]]]
    return ConfusionNetwork(
        np.ascontiguousarray(words),
        np.minimum(support[1::2], 1.0),
        starts,
        ends,
        np.cumsum(is_bin)[1::2] - 1,
        offsets_of(np.bincount(votes["slot"], minlength=len(slots))[is_bin]),
        np.ascontiguousarray(votes["word"]),
        np.minimum(votes["weight"], 1.0),
        errors,
    )


def _vote(arcs: WordArcs, slots: Slots, frames: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Expected errors; votes by slot, heaviest first; and the weight of each slot's own word."""
    errors, votes = align_to_slots(arcs, slots, *_bands(frames, slots.times[1::2]))
    votes = votes[np.lexsort((-votes["weight"], votes["slot"]))]
    is_own = votes["word"] == slots.words[votes["slot"]]
    return errors, votes, np.bincount(votes["slot"], votes["weight"] * is_own, len(slots.words))


def _word_arcs(lattice: WordLattice, posteriors: np.ndarray, fillers: Collection[int]) -> WordArcs:
    words = lattice.words * ~np.isin(lattice.words, list(fillers))
    posteriors = np.maximum(posteriors, 1e-300)  # every state needs some way in
    shares = posteriors / np.bincount(lattice.destinations, posteriors)[lattice.destinations]
    starts = lattice.frames[lattice.sources]
    ends = starts + lattice.word_frames
    return WordArcs(lattice.sources, lattice.destinations, words, shares, starts, ends)


def _bands(frames: np.ndarray, middles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fewest and the most slots that may lie before each state, given the words' times."""
    lowest = 2 * (np.searchsorted(middles, frames, "left") - _REACH)
    highest = 2 * (np.searchsorted(middles, frames, "right") + _REACH) + 1
    last = 2 * len(middles) + 1
    lowest[0], highest[-1] = 0, last
    return np.maximum(lowest, 0), np.minimum(highest, last)


def _mean_times(votes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Starts and ends. Words that would overlap meet halfway."""
    times = np.column_stack([votes["start"], votes["end"]]) / votes["weight"][:, None]
    latest = np.maximum.accumulate(times.ravel())
    earliest = np.minimum.accumulate(times.ravel()[::-1])[::-1]
    times = np.rint((earliest + latest) / 2).astype(np.int32)
    return times[0::2], times[1::2]
