"""Cutting a long recording and its transcript into passages, in linear time.

A minute at a time is searched with a graph that follows the text, but may leave it for the
background and come back at any word nearby. Of the runs of words found, those that keep the text's
order are the anchors, as in Moreno et al., "A recursive algorithm for the forced alignment of very
long audio segments", 1998. Cuts fall in the pauses between anchors.
"""

import math
from bisect import bisect, bisect_left
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_host
from asrkit.graph.graph import FINAL, Arcs, Graph
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import offsets_of
from asrkit.lattice.lattice import FramePath
from asrkit.model.model import Model
from asrkit.recognizer.alignment.fit import Background
from asrkit.recognizer.alignment.forced import read_timing, token_graphs
from asrkit.recognizer.alignment.repeats import best_places
from asrkit.recognizer.alignment.tokens import WrittenToken
from asrkit.seam import MatrixScores
from asrkit.search.engine import AlignOptions
from asrkit.search.native import NativeEngine
from asrkit.speech.reader import batch_of

_WINDOW_FRAMES, _WORDS_A_WINDOW = 6000, 200
_BLOCK_FRAMES = 750  # normalised together, since the speaker may change at any time
_STRIDE = 2  # frames that share their scores
_WORDS_BEHIND, _WORDS_AHEAD, _WORDS_OF_SLACK = 400, 3000, 1000
_SWEEPS, _FEWEST_SPEECH_FRAMES = 3, 500  # over all the text, for windows that do not fit nearby
_FEWEST_PHONES = 12  # a shorter run may be chance
# In log-likelihood. Leaving and entering together exceed the beam, so that the thousands of ways
# back into the text cost no time while the text fits.
_LEAVING, _ENTERING, _BACKGROUND_FRAME, _GOING_BACK = -50.0, -60.0, -0.7, -5.0
_OPTIONS = AlignOptions(acoustic_scale=1.0, beam=100.0, retry_beam=100.0)
_OUTSIDE, _GATE, _FIRST_STATE = range(3)
# All in frames. What lies between two anchors is forced to fit if its length is plausible.
_FASTEST_PHONE, _SQUEEZE = 3, 30
_SLOWEST_PHONE, _STRAY_SPEECH = 20, 120
_LONGEST_BRIDGE = 6000
_SHORTEST, _USUAL, _LONGEST = 250, 800, 3000  # passages
_CLEAR_PAUSE = 20
_MARGIN, _MARGIN_AT_A_BREAK = 100, 15


class Anchors(NamedTuple):
    places: np.ndarray  # [anchors] in the transcript, ascending
    spans: np.ndarray  # [anchors, 2] of the first frame and the end
    is_speech: np.ndarray  # [frames]


def find_anchors(model: Model, inputs: Tensor, tokens: Sequence[WrittenToken]) -> Anchors:
    """The words that were found, in frames of input."""
    scorer = _Scorer(model)
    follower = _Follower(model, tokens)
    step = model.acoustic.subsampling
    found, speech, start = [], [], 0
    for window in _split(inputs, _WINDOW_FRAMES, step):
        scores, is_speech = scorer(window)
        own = follower.follow(scores, int(is_speech.sum()))
        own[:, 1:] = start + np.minimum(step * own[:, 1:], len(window))
        found.append(own)
        speech.append(is_speech.repeat(step)[: len(window)])
        start += len(window)
    words, is_speech = np.concatenate(found), np.concatenate(speech)
    words[:, 0] = best_places(words, tokens, is_speech)
    words = words[longest_ascent(words[:, 0].tolist())]
    return Anchors(words[:, 0], words[:, 1:], is_speech)


def _split(inputs: Tensor, longest: int, step: int) -> tuple[Tensor, ...]:
    """Nearly equal parts, which begin at multiples of `step`."""
    return inputs.split(step * math.ceil(len(inputs) / math.ceil(len(inputs) / longest) / step))


class _Follower:
    """Keeps its place in the text from one window to the next."""

    def __init__(self, model: Model, tokens: Sequence[WrittenToken]) -> None:
        self._model, self._tokens, self._engine = model, tokens, NativeEngine()
        self._phones = np.array([token.fewest_phones for token in tokens], np.int64)
        self._text, self._expected = _Text(model, tokens, 0), 0
        self._far_origins = deque(range(0, len(tokens), _WORDS_AHEAD))
        self._far_tries = _SWEEPS * len(self._far_origins)

    def follow(self, scores: MatrixScores, speech_frames: int) -> np.ndarray:
        """[words, 3] of the place, the first frame and the end of each word that was found."""
        if not -_WORDS_BEHIND // 2 < self._expected - self._text.origin < _WORDS_OF_SLACK:
            self._text = _Text(self._model, self._tokens, self._expected)
        nearby = None
        for text in chain([self._text], self._far_texts(speech_frames)):
            [path] = self._engine.align([text.graph_from(self._expected)], scores, _OPTIONS)
            assert path is not None, "every state is final"
            words = _words_in_runs(self._model, path, text.first, self._phones)
            if (reached := _place_reached(words, speech_frames)) is not None:
                self._expected = reached
                return words
            nearby = words if nearby is None else nearby
        assert nearby is not None
        return nearby

    def _far_texts(self, speech_frames: int) -> Iterator["_Text"]:
        """The other parts of the text in turn. Tries are rationed, to keep the time linear."""
        if len(self._far_origins) < 2 or speech_frames < _FEWEST_SPEECH_FRAMES:
            return
        self._far_tries += 1
        for _ in range(min(self._far_tries, len(self._far_origins))):
            self._far_origins.rotate(-1)
            if (origin := self._far_origins[-1]) != self._text.origin:
                self._far_tries -= 1
                yield _Text(self._model, self._tokens, origin)


def _place_reached(words: np.ndarray, speech_frames: int) -> int | None:
    """Where the text goes on, if one part explains much of the speech. Chance matches scatter."""
    if not len(words):
        return None
    middle = np.sort(words[:, 0])[len(words) // 2]
    passage = words[abs(words[:, 0] - middle) < _WORDS_A_WINDOW]
    is_understood = 3 * (passage[:, 2] - passage[:, 1]).sum() > speech_frames
    return int(passage[-1, 0]) + 1 if is_understood else None


class _Scorer:
    """Unadapted scores of every pdf, with the background's as one more."""

    def __init__(self, model: Model) -> None:
        self._acoustic, self._background = model.acoustic, Background(model)

    def __call__(self, window: Tensor) -> tuple[MatrixScores, np.ndarray]:
        """The window's scores, and which of its frames sound like speech."""
        blocks = _split(window, _BLOCK_FRAMES, self._acoustic.subsampling)
        lengths = self._acoustic.num_frames(np.array(list(map(len, blocks))))
        matrix = window.new_empty((lengths.sum(), self._acoustic.num_pdfs + 1))
        tasks = zip(blocks, matrix.split(lengths.tolist()), strict=True)
        is_speech = np.concatenate(list(ordered_map(self._fill, tasks)))
        return MatrixScores(matrix, np.array([len(matrix)])), is_speech

    def _fill(self, block: tuple[Tensor, Tensor]) -> np.ndarray:
        inputs, rows = block
        stride = max(_STRIDE // self._acoustic.subsampling, 1)
        rough = self._acoustic.rough_scores(batch_of([inputs]))
        scores = self._background.unscaled(rough.block(slice(0, len(rows), stride)))
        speech = self._background.of_speech(scores)
        is_speech = self._background.is_speech(scores, speech)
        scores = torch.cat([scores, self._background.with_silence(scores, speech)[:, None]], dim=1)
        # The penalties and the beam are for margins, at each frame of input.
        scores *= self._acoustic.subsampling * self._acoustic.margin_scale
        for phase in range(stride):
            rows[phase::stride] = scores[: len(rows[phase::stride])]
        return np.repeat(to_host(is_speech), stride)[: len(rows)]


class _Text:
    """The graph of the words around `origin`. Any state is final, as a window may end anywhere."""

    def __init__(self, model: Model, tokens: Sequence[WrittenToken], origin: int) -> None:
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
            Arcs(_OUTSIDE, _OUTSIDE, background, _BACKGROUND_FRAME * model.acoustic.subsampling),
            Arcs(_OUTSIDE, _GATE, background, _ENTERING),
            chosen((graph.words > 0) & follows_pause)._replace(sources=_GATE),
            chosen(graph.labels != FINAL),
            Arcs(between_words + _FIRST_STATE, _OUTSIDE, background, _LEAVING),
            Arcs(np.arange(graph.num_states - 1 + _FIRST_STATE), 0, FINAL),
        )

    def graph_from(self, expected: int) -> Graph:
        """The graph that prefers the next copy from the place `expected`, where a text repeats."""
        graph, scores = self._graph, self._graph.scores.copy()
        entries = np.flatnonzero((graph.sources == _GATE) & (graph.words > 0))
        distances = self.first + graph.words[entries] - 1 - expected
        scores[entries] += _GOING_BACK * (distances < 0) - np.log1p(abs(distances))
        return graph.with_scores(scores)


def _words_in_runs(model: Model, path: FramePath, first: int, phones: np.ndarray) -> np.ndarray:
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


class Passage(NamedTuple):
    """Frames and the tokens that are said in them, which are aligned as one utterance."""

    frames: slice
    tokens: slice

    @property
    def num_frames(self) -> int:
        return self.frames.stop - self.frames.start


class Break(NamedTuple):
    """Where the audio and the text part ways. One of the two slices may be empty."""

    frames: slice
    tokens: slice
    has_speech: bool


def cut_into_passages(
    anchors: Anchors, tokens: Sequence[WrittenToken]
) -> tuple[list[Passage], list[Break]]:
    """Every token is in one passage or in one break. Both lists are in order."""
    total = len(anchors.is_speech)
    # The recording's two ends are anchors too. Joint j lies between the anchors j and j + 1.
    places = np.concatenate([[-1], anchors.places, [len(tokens)]])
    starts, ends = np.vstack([[0, 0], anchors.spans, [total, total]]).T
    phones_before = offsets_of(np.array([token.fewest_phones for token in tokens], np.int64))
    speech_before = offsets_of(anchors.is_speech)
    phones = phones_before[places[1:]] - phones_before[places[:-1] + 1]
    frames = starts[1:] - ends[:-1]
    speech = speech_before[starts[1:]] - speech_before[ends[:-1]]

    is_break = (
        (_FASTEST_PHONE * phones > frames + _SQUEEZE)
        | (speech > _SLOWEST_PHONE * phones + _STRAY_SPEECH)
        | ((phones > 0) & (frames > _LONGEST_BRIDGE))
    )
    is_edge = np.isin(np.arange(len(frames)), [0, len(frames) - 1])
    is_cut = is_break | ((phones == 0) & (is_edge | (frames > 2 * _MARGIN)))
    pauses = np.where((phones == 0) & ~is_cut, frames - speech, -1)
    cuts = _add_cuts(np.flatnonzero(is_cut), pauses, (starts[1:] + ends[:-1]) // 2, total)

    room = np.where(is_edge, frames, frames // 2)
    margins = np.append(np.minimum(room, np.where(is_break, _MARGIN_AT_A_BREAK, _MARGIN)), 0)
    passages = [
        Passage(
            slice(int(starts[before + 1] - margins[before]), int(ends[after] + margins[after])),
            slice(max(int(places[before + 1]), 0), min(int(places[after]) + 1, len(tokens))),
        )
        for before, after in pairwise([-1, *cuts, len(frames)])
    ]
    breaks = [
        Break(
            slice(int(ends[joint]), int(starts[joint + 1])),
            slice(int(places[joint]) + 1, int(places[joint + 1])),
            bool(speech[joint] > _STRAY_SPEECH),
        )
        for joint in np.flatnonzero(is_break)
    ]
    return [passage for passage in passages if passage.tokens.start < passage.tokens.stop], breaks


def _add_cuts(cuts: np.ndarray, pauses: np.ndarray, middles: np.ndarray, total: int) -> list[int]:
    """Cut at more joints, the longest pause first. A negative pause forbids a cut."""
    joints, edges = cuts.tolist(), [0, *middles[cuts].tolist(), total + 1]
    for joint in np.argsort(-pauses, kind="stable")[: np.count_nonzero(pauses >= 0)].tolist():
        middle = int(middles[joint])
        index = bisect(edges, middle)
        before, after = middle - edges[index - 1], edges[index] - middle
        longest = _USUAL if pauses[joint] >= _CLEAR_PAUSE else _LONGEST
        if before + after > longest and min(before, after) >= _SHORTEST:
            edges.insert(index, middle)
            joints.append(joint)
    return sorted(joints)
