"""Estimating an interpolated n-gram model from text.

Chen and Goodman (1998), "An empirical study of smoothing techniques for language modeling", for
modified Kneser-Ney, and for this form of Witten and Bell (1991), "The zero-frequency problem".
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from asrkit.errors import require
from asrkit.lm.ngram import MAX_ORDER, NgramModel, Ngrams
from asrkit.lm.sentences import END_ID, START_ID, UNKNOWN_ID, Sentences

KNESER_NEY, WITTEN_BELL = "kneser-ney", "witten-bell"


@dataclass(frozen=True)
class EstimationConfig:
    """`min_counts[n - 1]` is how often an n-gram must occur; the last holds for all longer ones.

    Rarer words become `<unk>`. Longer n-grams leave their probability to backing off.
    """

    order: int = 3
    smoothing: str = KNESER_NEY
    min_counts: Sequence[int] = (1,)

    def __post_init__(self) -> None:
        counts = list(self.min_counts)
        require(
            1 <= self.order <= MAX_ORDER,
            f"The order is {self.order}, but must be from 1 to {MAX_ORDER}.",
        )
        require(
            self.smoothing in (KNESER_NEY, WITTEN_BELL),
            f'The smoothing is "{self.smoothing}", but must be {KNESER_NEY} or {WITTEN_BELL}.',
        )
        require(
            1 <= len(counts) <= self.order
            and min(counts) >= 1
            and counts[1:] == sorted(counts[1:]),
            f"The minimum counts are {counts}. Give up to {self.order}, each 1 or more, which do "
            "not fall from the second on.",
        )

    def min_count(self, order: int) -> int:
        return self.min_counts[min(order, len(self.min_counts)) - 1]


class _Level(NamedTuple):
    """The text's n-grams of one order, sorted. Histories and suffixes index the order below."""

    words: np.ndarray
    counts: np.ndarray
    histories: np.ndarray
    suffixes: np.ndarray


def estimate(text: Sentences, config: EstimationConfig) -> tuple[NgramModel, list[str]]:
    """The model, and the smoothing of each order.

    An order with too few n-grams to define Kneser-Ney's discounts gets Witten-Bell. Unigrams are
    interpolated with a uniform distribution, so `<unk>` and unseen words have a probability.
    """
    text = _without_rare_words(text, config.min_count(1))
    levels = _count(text, config.order)
    backoffs: list[np.ndarray] = []
    probabilities, kept, smoothings = [], [], []
    lower = np.array([1 / (len(text.vocabulary) - 1)])  # `<s>` is never predicted
    for order, level in enumerate(levels, 1):
        shares = None
        if config.smoothing == KNESER_NEY:
            shares = _kneser_ney(level, levels[order] if order < len(levels) else None)
        smoothings.append(WITTEN_BELL if shares is None else KNESER_NEY)
        kept.append((level.counts >= config.min_count(order)) | (order == 1))
        shares = kept[-1] * (_witten_bell(level) if shares is None else shares)
        backoffs.append(1 - np.bincount(level.histories, shares, len(lower)))
        lower = shares + backoffs[-1][level.histories] * lower[level.suffixes]
        probabilities.append(lower)
    probabilities[0][START_ID] = 0
    backoffs.append(np.ones(len(lower)))
    orders = (
        Ngrams(level.words[mask], _logs(direct[mask]), _logs(backoff[mask]))
        for level, mask, direct, backoff in zip(
            levels, kept, probabilities, backoffs[1:], strict=True
        )
    )
    return NgramModel(text.vocabulary, tuple(orders)), smoothings


def _without_rare_words(text: Sentences, min_count: int) -> Sentences:
    if min_count == 1:
        return text  # with the words of a given vocabulary that it does not use
    kept = np.bincount(text.tokens, minlength=len(text.vocabulary)) >= min_count
    kept[[START_ID, END_ID, UNKNOWN_ID]] = True
    require(
        kept[UNKNOWN_ID + 1 :].any(),
        f"No word occurs {min_count} times. Lower the first minimum count, or give more text.",
    )
    ids = np.where(kept, np.cumsum(kept) - 1, UNKNOWN_ID).astype(np.int32)
    return Sentences([text.vocabulary[word] for word in np.flatnonzero(kept)], ids[text.tokens])


def _count(text: Sentences, order: int) -> list[_Level]:
    size, tokens = len(text.vocabulary), text.tokens
    counts, nothing = np.bincount(tokens, minlength=size), np.zeros(size, int)
    counts[START_ID] = 0
    levels = [_Level(np.arange(size, dtype=np.int32)[:, None], counts, nothing, nothing)]
    # Where each occurrence of an n-gram ends, and the n-gram that ends at each such place.
    ends, ngram_at = np.arange(len(tokens)), tokens.astype(np.int64)
    for _ in range(1, order):
        ends = ends[tokens[ends] != END_ID] + 1
        keys = ngram_at[ends - 1] * size + tokens[ends]
        keys, ngrams, counts = np.unique(keys, return_inverse=True, return_counts=True)
        histories, last_words = np.divmod(keys, size)
        suffixes = np.empty(len(keys), np.int64)
        suffixes[ngrams] = ngram_at[ends]
        ngram_at[ends] = ngrams
        words = np.column_stack([levels[-1].words[histories], last_words.astype(np.int32)])
        levels.append(_Level(words, counts, histories, suffixes))
    return levels


def _kneser_ney(level: _Level, longer: _Level | None) -> np.ndarray | None:
    """Each n-gram's discounted share of its history, or None if the discounts are undefined."""
    counts = level.counts
    if longer is not None:  # count the distinct words that come before, where any can
        contexts = np.bincount(longer.suffixes, minlength=len(counts))
        counts = np.where(level.words[:, 0] == START_ID, counts, contexts)
    seen = np.bincount(counts[counts <= 4], minlength=5)[1:]  # n-grams seen 1, 2, 3 and 4 times
    if not seen.all():
        return None
    times = np.arange(1, 4)
    discounts = times - (times + 1) * seen[0] / (seen[0] + 2 * seen[1]) * seen[1:] / seen[:-1]
    if (discounts <= 0).any():
        return None
    discounted = counts - np.append(0, discounts)[np.minimum(counts, 3)]
    return discounted / _history_sums(level, counts)


def _witten_bell(level: _Level) -> np.ndarray:
    """Each n-gram's share of its history, where each distinct word also counts for backing off."""
    return level.counts / _history_sums(level, level.counts + (level.counts > 0))


def _history_sums(level: _Level, values: np.ndarray) -> np.ndarray:
    return np.bincount(level.histories, values)[level.histories]


def _logs(probabilities: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(probabilities).astype(np.float32)
