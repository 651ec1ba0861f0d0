"""Reading pronunciations and their probabilities back out of `L.fst`.

Each word is a chain of phones from a *hub*, which ends in a choice between a pause and none. With
word-dependent silence probabilities there are two hubs: after a pause, and after none.
"""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asrkit.graph.graph import FINAL, Graph
from asrkit.kaldi.fst import read_fst
from asrkit.kaldi.symbols import Symbols, is_disambiguation
from asrkit.kernels.ragged import distinct, gather_rows
from asrkit.lang.pronunciations import Phones, Pronunciation

USUAL_PAUSE = 0.5
_RAREST = 1e-6  # asrkit has no probabilities of 0
_MAX_PHONES = 1000  # in a word


class Entries(NamedTuple):
    pronunciations: list[Pronunciation]
    silence_probability: float = USUAL_PAUSE
    pauses: list[float] | None = None  # the probability of one after each pronunciation


class UnusualLexiconError(Exception):
    """The FST is sound, but not a list of words."""


class _Path(NamedTuple):
    word: int
    phones: Phones
    probability: float
    end: int


class _Walker:
    def __init__(self, graph: Graph, phones: dict[int, str], is_word: np.ndarray) -> None:
        self._graph, self._phones = graph, phones
        self._is_end = np.zeros(graph.num_states, bool)
        self._is_end[graph.sources[is_word | (graph.labels == FINAL)]] = True

    def paths(self, first_arcs: np.ndarray) -> Iterator[_Path]:
        """All ways from those arcs to the next hub."""
        graph, rows = self._graph, np.flatnonzero(first_arcs)[:, None]
        while len(rows):
            states = graph.destinations[rows[:, -1]]
            has_ended = self._is_end[states]
            yield from self._spelt(rows[has_ended])
            rows, states = rows[~has_ended], states[~has_ended]
            count = (graph.arc_offsets[states + 1] - graph.arc_offsets[states]).sum()
            if rows.shape[1] > _MAX_PHONES or count * rows.shape[1] > 4 * graph.num_arcs:
                raise UnusualLexiconError
            owners, following = gather_rows(graph.arc_offsets, states)
            rows = np.column_stack([rows[owners], following])

    def _spelt(self, rows: np.ndarray) -> Iterator[_Path]:
        graph = self._graph
        labels = graph.labels[rows].tolist()
        return map(
            _Path,
            graph.words[rows[:, 0]].tolist(),
            (tuple(filter(None, map(self._phones.get, row))) for row in labels),
            np.exp(graph.scores[rows].sum(axis=1, dtype=np.float64).clip(-50, 50)).tolist(),
            graph.destinations[rows[:, -1]].tolist(),
        )


def read_lexicon_fst(path: Path, phones: Symbols, words: Symbols, pause: str) -> Entries:
    """Phones keep their marks of position. Raises `UnusualLexiconError`."""
    graph = read_fst(path, phones, words)
    phone_names, word_names = _names(graph.labels, phones, path), _names(graph.words, words, path)
    is_word = np.isin(graph.words, list(word_names))
    walker, hubs = _Walker(graph, phone_names, is_word), distinct(graph.sources[is_word])
    if 0 in hubs:
        is_pause = (graph.sources == 0) & ~is_word & (graph.labels == phones.ids[pause])
        hub, chance = 0, USUAL_PAUSE if is_pause.any() else 0.0
    else:
        opening = {way.phones: way for way in walker.paths(graph.sources == 0)}
        if set(opening) != {(), (pause,)}:
            raise UnusualLexiconError
        direct, paused = opening[()], opening[pause,]
        hub, chance = direct.end, paused.probability / (paused.probability + direct.probability)

    ways: dict[int, list[_Path]] = defaultdict(list)
    for way in walker.paths(is_word & (graph.sources == hub)):
        ways[way.word].append(way)
    if len(ways) != len(word_names) or not ways:
        raise UnusualLexiconError
    pronunciations, pauses = [], []
    for word, found in ways.items():
        variants = list(_variants(found, pause))
        # With two hubs, a probability includes a factor for the lack of a pause before the word.
        most = max(total for _, total, _ in variants)
        scale = most if len(hubs) > 1 else max(most, 1.0)
        for sounds, total, paused_share in variants:
            pronunciations.append(Pronunciation(word_names[word], sounds, _tidy(total / scale)))
            pauses.append(_chance(paused_share if paused_share or 0 not in hubs else chance))
    return Entries(pronunciations, _chance(chance), pauses)


def _names(labels: np.ndarray, symbols: Symbols, path: Path) -> dict[int, str]:
    names = {label: symbols.name(label, path) for label in distinct(labels[labels > 0]).tolist()}
    return {label: name for label, name in names.items() if not is_disambiguation(name)}


def _variants(ways: list[_Path], pause: str) -> Iterator[tuple[Phones, float, float]]:
    """Join each way with its twin that ends in a pause: (phones, probability, the twin's share)."""
    unused: dict[Phones, list[float]] = defaultdict(list)
    for way in ways:
        unused[way.phones].append(way.probability)
    for phones in sorted(unused, key=len):
        while unused[phones]:
            direct, twins = unused[phones].pop(), unused.get((*phones, pause))
            paused = twins.pop() if twins else 0.0
            yield phones, direct + paused, paused / (direct + paused)


def _tidy(probability: float) -> float:
    """Without the digits that float32 costs made up."""
    return max(float(f"{probability:.5g}"), _RAREST)


def _chance(probability: float) -> float:
    return min(_tidy(probability), 1 - _RAREST)
