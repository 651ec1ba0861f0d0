"""Searching one language model's graph with the scores of a larger one.

Each word pays the difference between the two models, and tokens merge only if their histories are
the same to both. The small model still steers the search inside words. See Hori et al. (2007),
"Efficient WFST-based one-pass decoding with on-the-fly hypothesis rescoring".

The tree engine searches in the same way. Its "words" are moves, and its small state is a class's.
"""

from typing import NamedTuple

import numpy as np

from asrkit.kernels.jit import by_class, kernel, leaf_kernel
from asrkit.lm.lookup import LmTable, end_score, step
from asrkit.search.tree.look_ahead import TreeLm, ending_score, take_move

# A token's state in each model, the token before it in its bucket, and its look-ahead.
HISTORY = np.dtype([("small", "u4"), ("large", "u4"), ("earlier", "u4"), ("ahead", "f4")])
_STEP_IDS = "word", "small", "large", "next_small", "next_large", "is_word"
_STEP = np.dtype([*((name, "u4") for name in _STEP_IDS), ("score", "f4"), ("ahead", "f4")])
_SPREAD = np.uint64(2654435761)


class LmDifference(NamedTuple):
    small: LmTable  # the model that the graph was built from
    large: LmTable

    @property
    def start(self) -> tuple[int, int]:
        return self.small.start, self.large.start


Models = LmDifference | TreeLm


class Composition(NamedTuple):
    models: Models
    histories: np.ndarray  # a HISTORY for each token
    buckets: np.ndarray  # a hash table of the latest tokens, whose size is a power of two
    steps: np.ndarray  # the same, of what `after_word` has looked up

    @classmethod
    def start(cls, models: Models, tokens: int) -> "Composition":
        histories = np.empty(tokens, HISTORY)
        histories[0] = *models.start, 0, 0
        steps = np.zeros(1 << (15 if isinstance(models, TreeLm) else 13), _STEP)
        return cls(models, histories, np.zeros(1 << 16, np.uint32), steps)


@kernel
def _difference(
    models: LmDifference, small: np.uint32, large: np.uint32, word: int
) -> tuple[np.float32, np.float32, np.uint32, np.uint32, bool]:
    old, small = step(models.small, small, word)
    new, large = step(models.large, large, word)
    return new - old, np.float32(0), small, large, True


@kernel
def _end_difference(models: LmDifference, small: int, large: int) -> np.float32:
    return end_score(models.large, large) - end_score(models.small, small)


_take = by_class({LmDifference: _difference, TreeLm: take_move})
_end = by_class({LmDifference: _end_difference, TreeLm: ending_score})


@leaf_kernel
def after_word(
    composition: Composition, small: np.uint32, large: np.uint32, word: int
) -> np.record:
    """What the word adds to a score, with any look-ahead, and the state of each model after it.

    A word ends on many frames in a row, so most answers are remembered.
    """
    place = (large * _SPREAD + np.uint64(word)) * _SPREAD >> np.uint64(16)
    known = composition.steps[(place + small) & np.uint64(len(composition.steps) - 1)]
    if known.word != word or known.large != large or known.small != small:
        score, ahead, next_small, next_large, is_word = _take(
            composition.models, small, large, word
        )
        known.word, known.small, known.large, known.is_word = word, small, large, is_word
        known.next_small, known.next_large = next_small, next_large
        known.score, known.ahead = score + ahead, ahead
    return known


@leaf_kernel
def find_token(
    composition: Composition,
    tokens: np.ndarray,
    key: tuple[np.uint32, np.uint32, np.uint32],
    frontier: np.uint64,
    count: np.uint64,
) -> np.uint64:
    """The token in `frontier:count` of (state, small, large), or else `count`, entered as such.

    Buckets are never cleared. What is left over in one is out of that range, or fails to match.
    """
    state, small, large = key
    histories, mask = composition.histories, np.uint64(len(composition.buckets) - 1)
    bucket = (state + ((large + small * _SPREAD) * _SPREAD >> np.uint64(8))) & mask
    index, limit = np.uint64(composition.buckets[bucket]), count
    while frontier <= index < limit:
        history = histories[index]
        if tokens[index].state == state and history.large == large and history.small == small:
            return index
        index, limit = np.uint64(history.earlier), index
    history = histories[count]
    history.small, history.large, history.earlier = small, large, composition.buckets[bucket]
    composition.buckets[bucket] = count
    return count


@kernel
def add_end_differences(models: Models, histories: np.ndarray, scores: np.ndarray) -> None:
    """Add to each token's score [tokens] what ending the sentence after its history costs."""
    for index in range(len(scores)):
        if scores[index] > -np.inf:
            history = histories[index]
            scores[index] += _end(models, history.small, history.large) - history.ahead
