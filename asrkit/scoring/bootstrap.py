"""How far an error rate, or the difference of two, could move on another sample of speech.

Bisani and Ney (2004), "Bootstrap estimates for confidence intervals in ASR performance evaluation".
What is drawn must be independent: utterances, or better the sums of speakers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from asrkit.scoring.error_rate import ErrorCounts

_BATCHES, _DRAWS_PER_BATCH = 20, 500
_SEED = 0


class Comparison(NamedTuple):
    difference: float  # the first system's rate less the second's, in points
    difference_interval: tuple[float, float]  # 95%
    probability_of_improvement: float  # the share of draws in which the first has fewer errors
    p_value: float  # two-sided, for equal rates


def wer_interval(per_utterance: Sequence[ErrorCounts]) -> tuple[float, float]:
    """The 95% interval of the error rate, in percent. The order of the counts plays no part."""
    return _central(_draw_rates([(each.errors, each.words) for each in per_utterance]))


def compare(first: Sequence[ErrorCounts], second: Sequence[ErrorCounts]) -> Comparison:
    """The paired test of two systems' counts on the same references, in the same order."""
    pairs = [(a.errors - b.errors, a.words) for a, b in zip(first, second, strict=True)]
    difference = 100 * sum(pair[0] for pair in pairs) / max(sum(pair[1] for pair in pairs), 1)
    draws = _draw_rates(pairs)
    # The observed sample counts as a draw, so that the estimate is never 0.
    tail = (min(int((draws <= 0).sum()), int((draws >= 0).sum())) + 1) / (len(draws) + 1)
    return Comparison(difference, _central(draws), float((draws < 0).mean()), min(2 * tail, 1.0))


def _draw_rates(pairs: list[tuple[int, int]]) -> np.ndarray:
    """The rate of each set drawn, with replacement, from pairs of (errors, words)."""
    if not pairs:
        return np.zeros(1)
    # Drawing how often each distinct pair occurs costs the same however large the set is.
    distinct, counts = np.unique(np.array(pairs), axis=0, return_counts=True)
    generator = np.random.RandomState(_SEED)  # whose stream is the same in every numpy
    sums = [
        generator.multinomial(len(pairs), counts / len(pairs), _DRAWS_PER_BATCH) @ distinct
        for _ in range(_BATCHES)
    ]
    errors, words = np.concatenate(sums).T
    return 100 * errors / np.maximum(words, 1)


def _central(draws: np.ndarray) -> tuple[float, float]:
    low, high = np.percentile(draws, [2.5, 97.5])
    return float(low), float(high)
