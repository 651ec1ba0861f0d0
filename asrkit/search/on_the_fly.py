"""Searching one language model's graph with the scores of a larger one.

Each word pays the difference between the two models, and tokens merge only if their histories are
the same to both. The small model still steers the search inside words. See Hori et al. (2007),
"Efficient WFST-based one-pass decoding with on-the-fly hypothesis rescoring".
"""

from typing import NamedTuple

import numpy as np

from asrkit.jit import kernel, leaf_kernel
from asrkit.lm.lookup import LmTable, end_score, step

# A token's state in each model, and the token before it in its bucket.
HISTORY = np.dtype([("small", "u4"), ("large", "u4"), ("earlier", "u4")])
_STEP_IDS = "word", "small", "large", "next_small", "next_large"
_STEP = np.dtype([*((name, "u4") for name in _STEP_IDS), ("difference", "f4")])
_SPREAD = np.uint64(2654435761)


class LmDifference(NamedTuple):
    small: LmTable  # the model that the graph was built from
    large: LmTable


class Composition(NamedTuple):
    models: LmDifference
    histories: np.ndarray  # a HISTORY for each token
    buckets: np.ndarray  # a hash table of the latest tokens, whose size is a power of two
    steps: np.ndarray  # the same, of what `after_word` has looked up

    @classmethod
    def start(cls, models: LmDifference, tokens: int) -> "Composition":
        histories = np.empty(tokens, HISTORY)
        histories[0] = models.small.start, models.large.start, 0
        return cls(models, histories, np.zeros(1 << 16, np.uint32), np.zeros(1 << 13, _STEP))


@leaf_kernel
def after_word(
    composition: Composition, small: np.uint32, large: np.uint32, word: int
) -> tuple[np.float32, np.uint32, np.uint32]:
    """What the word adds to a score, and the state of each model after it.

    A word ends on many frames in a row, so most answers are remembered.
    """
    place = (large * _SPREAD + np.uint64(word)) * _SPREAD >> np.uint64(16)
    known = composition.steps[place & np.uint64(len(composition.steps) - 1)]
    if known.word != word or known.large != large or known.small != small:
        old, known.next_small = step(composition.models.small, small, word)
        new, known.next_large = step(composition.models.large, large, word)
        known.word, known.small, known.large, known.difference = word, small, large, new - old
    return known.difference, known.next_small, known.next_large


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
    bucket = (state + (large * _SPREAD >> np.uint64(8))) & mask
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
def add_end_differences(models: LmDifference, histories: np.ndarray, scores: np.ndarray) -> None:
    for index in range(len(scores)):
        if scores[index] > -np.inf:
            history = histories[index]
            scores[index] += end_score(models.large, history.large)
            scores[index] -= end_score(models.small, history.small)
