"""A back-off n-gram model, held in arrays.

Katz (1987), "Estimation of probabilities from sparse data for the language model component of a
speech recognizer".
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

MAX_ORDER = 32
UNKNOWN_WORD = "<unk>"
LOG10_ZERO = -99.0  # ARPA's stand-in for the logarithm of zero


class Ngrams(NamedTuple):
    """The n-grams of one order, in no particular sequence. A weight of zero is `-inf`.

    Attributes:
        words: int32 [count, n], indexes into the vocabulary, earliest word first.
        log_probabilities: float32 [count], natural logs of P(last word | the others).
        backoffs: float32 [count], natural logs of the weights of backing off from these words.
    """

    words: np.ndarray
    log_probabilities: np.ndarray
    backoffs: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable["Ngrams"]) -> "Ngrams":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class NgramModel:
    """`ngrams[n - 1]` holds the n-grams. An order may be empty, and prefixes may be missing."""

    vocabulary: list[str]
    ngrams: tuple[Ngrams, ...]

    @property
    def order(self) -> int:
        return len(self.ngrams)

    @property
    def counts(self) -> list[int]:
        return [len(ngrams.words) for ngrams in self.ngrams]
