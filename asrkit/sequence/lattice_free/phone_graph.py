"""The denominator: every sequence of phones, weighted by a 4-gram of the training speech.

The n-gram never backs off, which keeps the graph small. The leak reaches what it has not seen.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from asrkit.graph.graph import FINAL, Arcs, Graph
from asrkit.kernels.ragged import distinct, distinct_rows, gather_rows, places_of, rows_of
from asrkit.lang.language import Language
from asrkit.tree.tree import Tree

_ORDER = 4
_EDGE_PAUSE_PROBABILITY = 0.8


class PhoneSequences(NamedTuple):
    """The phone ids of some utterances, end to end."""

    phones: np.ndarray
    lengths: np.ndarray

    @classmethod
    def drawn(
        cls, transcripts: list[np.ndarray], language: Language, random: np.random.Generator
    ) -> "PhoneSequences":
        """One way to say each array of word ids, with random pronunciations and pauses."""
        table, counts = language.table, np.array(list(map(len, transcripts)), int)
        words = np.concatenate([np.zeros(0, int), *transcripts])
        rows = random.integers(table.word_offsets[words], table.word_offsets[words + 1])
        # Each utterance begins with an empty word, so that every pause follows one.
        is_word = places_of(counts + 1) > 0
        is_last = places_of(counts + 1) == np.repeat(counts, counts + 1)
        chances, sizes = np.zeros(len(is_word)), np.zeros(len(is_word), int)
        chances[is_word] = table.pause_probabilities[rows]
        sizes[is_word] = np.diff(table.phone_offsets)[rows]
        chances[~is_word | is_last] = _EDGE_PAUSE_PROBABILITY
        with_pause = sizes + (random.random(len(chances)) < chances)
        phones = np.full(with_pause.sum(), language.phones.optional_silence)
        is_spoken = places_of(with_pause) < np.repeat(sizes, with_pause)
        phones[is_spoken] = table.phones[gather_rows(table.phone_offsets, rows)[1]]
        return cls(phones, np.bincount(rows_of(counts + 1), with_pause, len(counts)).astype(int))

    def grams(self) -> np.ndarray:
        """[phones, 4]: each phone after the three before it, which are 0 before the start."""
        back = np.arange(_ORDER)[::-1]
        earlier = np.maximum(np.arange(len(self.phones))[:, None] - back, 0)
        return np.where(places_of(self.lengths)[:, None] >= back, self.phones[earlier], 0)


@dataclass(frozen=True)
class PhoneCounts:
    """The distinct 4-grams [n, 4] of some speech, and how often each occurs."""

    grams: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, sequences: PhoneSequences) -> "PhoneCounts":
        grams, inverse = distinct_rows(sequences.grams())
        return cls(grams, np.bincount(inverse))

    def __add__(self, other: "PhoneCounts") -> "PhoneCounts":
        grams, inverse = distinct_rows(np.concatenate([self.grams, other.grams]))
        return PhoneCounts(grams, np.bincount(inverse, np.append(self.counts, other.counts)))


class PhoneSteps(NamedTuple):
    """The arc that each phone of some sequences takes through the graph."""

    sources: np.ndarray
    destinations: np.ndarray
    probabilities: np.ndarray


class PhoneGraph:
    """An HMM whose states are histories of two or three phones.

    An arc takes the first frame of a phone, with its destination's entry pdf. A state loops at no
    cost on its loop pdf. A path may begin in any state, and end in any.

    Attributes:
        sources, destinations, probabilities: [arcs], sorted by the first two.
        entry_pdfs, loop_pdfs, initial: [states]. The last sums to 1.
    """

    def __init__(self, counts: PhoneCounts, tree: Tree, long_histories: int) -> None:
        """`tree` sees one phone of left context or none. That many histories have three phones."""
        self.num_pdfs, self._base = tree.num_pdfs, len(tree.roots)
        grams, numbers = counts.grams, counts.counts
        self._long = self._most_telling(counts, long_histories)
        self._keys = distinct(self._key(grams[:, :-1]), self._key(grams[:, 1:]))
        ends = np.column_stack([self._state(grams[:, :-1]), self._state(grams[:, 1:])])
        arcs, inverse = distinct_rows(ends)
        self.sources, self.destinations = arcs.T
        taken = np.bincount(inverse, numbers)
        self.probabilities = taken / np.bincount(self.sources, taken)[self.sources]

        left, phones = np.divmod(self._keys % self._base**2, self._base)
        windows = np.column_stack([left, np.maximum(phones, 1)])[:, -tree.width :]
        entry, loop = (tree.pdfs(windows, np.full(len(windows), each)) for each in (0, 1))
        # A pdf that was never seen gets a state too, or nothing would keep its score down.
        unseen = np.setdiff1d(np.arange(self.num_pdfs), np.append(entry[phones > 0], loop))
        self.entry_pdfs, self.loop_pdfs = np.append(entry, unseen), np.append(loop, unseen)
        visits = np.append(np.bincount(arcs.ravel(), taken.repeat(2)), np.ones(len(unseen)))
        self.initial = visits / visits.sum()

    @property
    def num_states(self) -> int:
        return len(self.initial)

    def steps(self, sequences: PhoneSequences) -> PhoneSteps:
        """The paths of sequences that were counted."""
        grams = sequences.grams()
        sources, destinations = self._state(grams[:, :-1]), self._state(grams[:, 1:])
        keys = self.sources * self.num_states + self.destinations
        arcs = keys.searchsorted(sources * self.num_states + destinations)
        return PhoneSteps(sources, destinations, self.probabilities[arcs])

    def as_graph(self, leak: float) -> Graph:
        """The same HMM for any engine. Between two frames, a path may jump as if it began anew.

        The start state stands for that jump, whose weight is `leak`.
        """
        states = np.arange(self.num_states)
        sources, destinations = (
            np.append(x, states) + 1 for x in (self.sources, self.destinations)
        )
        pdfs = np.append(self.entry_pdfs[self.destinations], self.loop_pdfs)
        weights = np.append(self.probabilities, np.ones(self.num_states))
        begun, start = weights * self.initial[sources - 1], np.zeros_like(sources)
        ends = [(sources, destinations), (start, destinations), (sources, start), (start, start)]
        arcs, inverse = distinct_rows(np.vstack([np.column_stack([*x, pdfs]) for x in ends]))
        sums = np.bincount(inverse, np.concatenate([weights, begun, leak * weights, leak * begun]))
        arcs, sums = arcs[sums > 0], sums[sums > 0]
        return Graph.build(
            Arcs(arcs[:, 0], arcs[:, 1], arcs[:, 2] + 1, np.log(sums)), Arcs(states + 1, 0, FINAL)
        )

    def _most_telling(self, counts: PhoneCounts, limit: int) -> np.ndarray:
        """The keys of the histories whose third phone adds most to the data's likelihood."""
        grams, numbers = counts.grams, counts.counts

        def sums(columns: slice) -> np.ndarray:
            groups = distinct_rows(grams[:, columns])[1]
            return np.bincount(groups, numbers)[groups]

        ratios = numbers / sums(slice(0, 3)) / (sums(slice(1, 4)) / sums(slice(1, 3)))
        keys, groups = np.unique(self._whole_key(grams[:, :-1]), return_inverse=True)
        gains = np.bincount(groups, numbers * np.log(ratios))
        best = np.argsort(-gains, kind="stable")[:limit]
        return keys[best[gains[best] > 0]]

    def _whole_key(self, histories: np.ndarray) -> np.ndarray:
        return histories @ self._base ** np.array([2, 1, 0], np.int64)

    def _key(self, histories: np.ndarray) -> np.ndarray:
        keys = self._whole_key(histories)
        return np.where(np.isin(keys, self._long), keys, keys % self._base**2)

    def _state(self, histories: np.ndarray) -> np.ndarray:
        return self._keys.searchsorted(self._key(histories))
