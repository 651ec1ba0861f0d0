"""Finding the words of a transcript in a long recording, roughly and in linear time.

A minute at a time is searched with a graph that follows the text, but may leave it for the
background and come back at any word nearby. Of the runs of words found, those that keep the text's
order are the anchors, as in Moreno et al., "A recursive algorithm for the forced alignment of very
long audio segments", 1998.
"""

from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_device, to_host
from asrkit.features.batch import Batch
from asrkit.graph.graph import FINAL, Arcs, Graph
from asrkit.lattice.lattice import Path
from asrkit.parallel import ordered_map
from asrkit.recognizer.alignment.fit import Background
from asrkit.recognizer.alignment.forced import read_timing, token_graphs
from asrkit.recognizer.alignment.tokens import Token
from asrkit.recognizer.model import Model
from asrkit.seam import MatrixScores
from asrkit.search.engine import AlignOptions
from asrkit.search.native import NativeEngine

_WINDOW_FRAMES = 6000
_BLOCK_FRAMES = 750  # normalised together, since the speaker may change at any time
_STRIDE = 2  # frames that share their scores
_WORDS_BEHIND, _WORDS_AHEAD, _WORDS_OF_SLACK = 400, 3000, 1000
_FEWEST_PHONES = 12  # a shorter run may be chance
# In log-likelihood. Leaving and entering together exceed the beam, so that the thousands of ways
# back into the text cost no time while the text fits.
_LEAVING, _ENTERING, _BACKGROUND_FRAME, _GOING_BACK = -50.0, -60.0, -0.7, -5.0
_OPTIONS = AlignOptions(acoustic_scale=1.0, beam=100.0, retry_beam=100.0)
_OUTSIDE, _GATE, _FIRST_STATE = range(3)


class Anchors(NamedTuple):
    places: np.ndarray  # [anchors] in the transcript, ascending
    spans: np.ndarray  # [anchors, 2] of the first frame and the end
    is_speech: np.ndarray  # [frames]


def find_anchors(model: Model, base_features: Tensor, tokens: Sequence[Token]) -> Anchors:
    engine, scorer = NativeEngine(), _Scorer(model)
    phones = np.array([token.fewest_phones for token in tokens], np.int64)
    found, speech = [np.zeros((0, 3), np.int64)], []
    text, expected, start = _Text(model, tokens, 0), 0, 0
    for window in base_features.tensor_split(-(-len(base_features) // _WINDOW_FRAMES)):
        if not -_WORDS_BEHIND // 2 < expected - text.origin < _WORDS_OF_SLACK:
            text = _Text(model, tokens, expected)
        scores, is_speech = scorer(window)
        [path] = engine.align([text.graph_from(expected)], scores, _OPTIONS)
        words = found[0] if path is None else _words_in_runs(model, path, text.first, phones)
        # Only a window that was mostly understood may move the search, or chance could lose it.
        if len(words) and 4 * (words[:, 2] - words[:, 1]).sum() > is_speech.sum():
            expected = min(int(np.median(words[:, 0])) + len(words) // 2, len(tokens))
        found.append(words + np.array([0, start, start]))
        speech.append(is_speech)
        start += len(window)
    words = np.concatenate(found)
    words = words[longest_ascent(words[:, 0].tolist())]
    return Anchors(words[:, 0], words[:, 1:], np.concatenate(speech))


class _Scorer:
    """Unadapted scores of every pdf, with the background's as one more."""

    def __init__(self, model: Model) -> None:
        self._front_end, self._background = model.front_end, Background(model)
        self._gmm = model.adaptation.unadapted if model.adaptation else model.acoustic
        is_pause = np.arange(model.language.phones.size) == model.language.phones.optional_silence
        self._pause = to_device(model.transitions.pdfs_of_phones(is_pause), model.device)

    def __call__(self, window: Tensor) -> tuple[MatrixScores, np.ndarray]:
        """Also says which frames sound like speech."""
        matrix = window.new_empty((len(window), self._gmm.num_pdfs + 1))
        count = -(-len(window) // _BLOCK_FRAMES)
        blocks = zip(window.tensor_split(count), matrix.tensor_split(count), strict=True)
        is_speech = np.concatenate(list(ordered_map(self._fill, blocks)))
        return MatrixScores(matrix, np.array([len(window)])), is_speech

    def _fill(self, block: tuple[Tensor, Tensor]) -> np.ndarray:
        base, rows = block
        features = self._front_end(Batch(base, np.array([len(base)]), np.zeros(1, int))).features
        scores = self._gmm(features[::_STRIDE])
        speech = self._background.of_speech(scores)
        is_speech = speech > scores.index_select(1, self._pause).amax(1)
        scores = torch.cat([scores, self._background.with_silence(scores, speech)[:, None]], dim=1)
        for phase in range(_STRIDE):
            rows[phase::_STRIDE] = scores[: len(rows[phase::_STRIDE])]
        return np.repeat(to_host(is_speech), _STRIDE)[: len(base)]


class _Text:
    """The graph of the words around `origin`. Any state is final, as a window may end anywhere."""

    def __init__(self, model: Model, tokens: Sequence[Token], origin: int) -> None:
        self.origin, self.first = origin, max(origin - _WORDS_BEHIND, 0)
        [graph] = token_graphs(model, [tokens[self.first : origin + _WORDS_AHEAD]])
        transitions, background = model.transitions, model.acoustic.num_pdfs + 1
        arcs = graph.select()._replace(
            sources=graph.sources + _FIRST_STATE,
            destinations=graph.destinations + _FIRST_STATE,
            scores=graph.scores + transitions.scores(1.0)[graph.transition_ids],
        )

        def chosen(mask: np.ndarray) -> Arcs:
            return Arcs(*(np.asarray(column)[mask] for column in arcs))

        is_pause = (
            transitions.phones[graph.transition_ids] == model.language.phones.optional_silence
        )
        follows_pause = np.isin(graph.sources, graph.destinations[is_pause])
        between_words = np.unique(graph.sources[(graph.words > 0) | (graph.labels == FINAL)])
        self._graph = Graph.build(
            Arcs(_OUTSIDE, [_OUTSIDE, _GATE], background, [_BACKGROUND_FRAME, _ENTERING]),
            chosen((graph.words > 0) & follows_pause)._replace(sources=_GATE),
            chosen(graph.labels != FINAL),
            Arcs(between_words + _FIRST_STATE, _OUTSIDE, background, _LEAVING),
            Arcs(np.arange(graph.num_states - 1 + _FIRST_STATE), 0, FINAL),
        )

    def graph_from(self, expected: int) -> Graph:
        """Where the text repeats itself, the next copy from the place `expected` is preferred."""
        graph, scores = self._graph, self._graph.scores.copy()
        entries = np.flatnonzero((graph.sources == _GATE) & (graph.words > 0))
        distances = self.first + graph.words[entries] - 1 - expected
        scores[entries] += _GOING_BACK * (distances < -_FEWEST_PHONES) - np.log1p(abs(distances))
        return graph.with_scores(scores)


def _words_in_runs(model: Model, path: Path, first: int, phones: np.ndarray) -> np.ndarray:
    """[words, 3] of the place, the first frame and the end of those in runs of some length."""
    places, spans = first + path.words.astype(np.int64) - 1, read_timing(model, path).words
    runs = np.cumsum(np.diff(np.cumsum(path.alignment == 0)[spans[:, 0]], prepend=0) > 0)
    is_long = np.bincount(runs, phones[places])[runs] >= _FEWEST_PHONES
    is_whole = (spans[:, 0] > 2 * _STRIDE) & (spans[:, 1] < len(path.alignment))
    return np.column_stack([places, spans])[is_long & is_whole]


def longest_ascent(values: Sequence[int]) -> np.ndarray:
    """The indices of a longest strictly increasing subsequence, by patience sorting."""
    tops: list[int] = []
    piles = np.zeros(len(values), np.int64)
    for index, value in enumerate(values):
        pile = piles[index] = bisect_left(tops, value)
        tops[pile : pile + 1] = [value]
    chosen = np.zeros(len(tops), np.int64)
    wanted = len(tops) - 1
    for index in range(len(values) - 1, -1, -1):
        if piles[index] == wanted:
            chosen[wanted], wanted = index, wanted - 1
    return chosen
