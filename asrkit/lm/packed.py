"""An n-gram model in a small file, with pronunciations for the words that a dictionary lacks.

The file is the sorted trie, an order at a time: how many n-grams each history has, the gaps between
their last words, and their rounded weights. Frequent words come first, which keeps the gaps small.
Each column is compressed apart, so that an n-gram takes about two bytes.
"""

import hashlib
import lzma
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from asrkit.io.stored import Arrays, Format
from asrkit.kernels.ragged import offsets_of, rows_of
from asrkit.lang.pronunciations import Pronunciation
from asrkit.lm.ngram import NgramModel, Ngrams
from asrkit.lm.trie import NgramTrie

STEP = 0.125  # of natural logs, which is far less than the error of their estimates

_FORMAT = Format("asrkit-packed-lm", 1)
_ZERO = 255  # the level of a weight of zero
_HIGHEST_BACKOFF = 4.0  # as a log: a weight of backing off may be above 1
# The bytes of a column have no alignment, and seldom repeat in runs.
_FILTERS = [{"id": lzma.FILTER_LZMA2, "lc": 4, "pb": 0, "dict_size": 1 << 20}]


class PackedLm:
    """The compressed columns. Reading them takes milliseconds, and unpacking them a second."""

    def __init__(self, columns: Arrays) -> None:
        self._columns = columns

    @classmethod
    def of(cls, lm: NgramModel, new_words: Sequence[Pronunciation] = ()) -> "PackedLm":
        """Every word of an n-gram must have a unigram. Other words are left out."""
        lm = _by_frequency(lm)
        trie = NgramTrie(lm.ngrams)
        children = np.bincount(trie.parents[1:], minlength=len(trie))
        is_first = np.diff(trie.parents, prepend=-1) != 0
        gaps = np.where(is_first, trie.words, np.diff(trie.words, prepend=0))
        lines = (" ".join([entry.word, *entry.phones]) for entry in new_words)
        columns = {"words": " ".join(lm.vocabulary).encode(), "new": "\n".join(lines).encode()}
        for order, level in enumerate(trie.levels, 1):
            backoffs = trie.backoffs[level][children[level] > 0]
            columns |= {
                f"gaps.{order}": _to_planes(gaps[level]),
                f"children.{order}": _to_planes(children[level]),
                f"probabilities.{order}": _to_levels(trie.log_probabilities[level], 0),
                f"backoffs.{order}": _to_levels(backoffs, _HIGHEST_BACKOFF),
            }
        return cls({name: _compressed(column) for name, column in columns.items()})

    @classmethod
    def read(cls, path: Path) -> "PackedLm":
        return cls(_FORMAT.read_arrays(path)[0])

    def write(self, path: Path) -> None:
        _FORMAT.write_arrays(path, self._columns)

    def digest(self) -> str:
        columns = (self._columns[name].tobytes() for name in sorted(self._columns))
        return hashlib.sha256(b"".join(columns)).hexdigest()

    def unpack(self) -> NgramModel:
        vocabulary, orders = self._column("words").decode().split(" "), []
        words, children = np.zeros((1, 0), np.int32), np.array([len(vocabulary)])
        for order in range(1, 1 + sum(name.startswith("gaps") for name in self._columns)):
            sums = offsets_of(_from_planes(self._column(f"gaps.{order}")))
            histories = rows_of(children)
            last_words = sums[1:] - sums[offsets_of(children)[histories]]
            words = np.column_stack([words[histories], last_words.astype(np.int32)])
            children = _from_planes(self._column(f"children.{order}"))
            scores = _from_levels(self._column(f"probabilities.{order}"), 0)
            backoffs = np.zeros(len(words), np.float32)
            backoffs[children > 0] = _from_levels(
                self._column(f"backoffs.{order}"), _HIGHEST_BACKOFF
            )
            orders.append(Ngrams(words, scores, backoffs))
        return NgramModel(vocabulary, tuple(orders))

    def new_words(self) -> list[Pronunciation]:
        lines = map(str.split, self._column("new").decode().splitlines())
        return [Pronunciation(word, tuple(phones)) for word, *phones in lines]

    def _column(self, name: str) -> bytes:
        return lzma.decompress(self._columns[name].data)


def _compressed(column: bytes) -> np.ndarray:
    return np.frombuffer(lzma.compress(column, filters=_FILTERS), np.uint8)


def _by_frequency(lm: NgramModel) -> NgramModel:
    """The model with its words numbered by how many n-grams end in each."""
    ends = np.bincount(np.concatenate([ngrams.words[:, -1] for ngrams in lm.ngrams]))
    kept = sorted(np.flatnonzero(ends), key=lambda word: (-ends[word], lm.vocabulary[word]))
    ids = np.zeros(len(lm.vocabulary), np.int32)
    ids[kept] = np.arange(len(kept))
    orders = tuple(ngrams._replace(words=ids[ngrams.words]) for ngrams in lm.ngrams)
    return NgramModel([lm.vocabulary[word] for word in kept], orders)


def _to_planes(numbers: np.ndarray) -> bytes:
    """The lowest byte of each number, then the second of each, and so on."""
    return numbers.astype("<u4").view(np.uint8).reshape(-1, 4).T.tobytes()


def _from_planes(planes: bytes) -> np.ndarray:
    rows = np.frombuffer(planes, np.uint8).reshape(4, -1).T
    return np.ascontiguousarray(rows).view("<u4").ravel().astype(np.int64)


def _to_levels(logs: np.ndarray, highest: float) -> bytes:
    levels = np.rint((highest - logs) / STEP).clip(0, _ZERO - 1)
    return np.where(np.isfinite(logs), levels, _ZERO).astype(np.uint8).tobytes()


def _from_levels(levels: bytes, highest: float) -> np.ndarray:
    logs = np.append(highest - STEP * np.arange(_ZERO), -np.inf).astype(np.float32)
    return logs[np.frombuffer(levels, np.uint8)]
