"""Cutting a long recording and its transcript into passages, at the pauses between anchors."""

from bisect import bisect
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from asrkit.kernels.ragged import offsets_of
from asrkit.recognizer.alignment.anchors import Anchors
from asrkit.recognizer.alignment.tokens import WrittenToken

# All in frames. What lies between two anchors is forced to fit if its length is plausible.
_FASTEST_PHONE, _SQUEEZE = 3, 30
_SLOWEST_PHONE, _STRAY_SPEECH = 20, 120
_LONGEST_BRIDGE = 6000
_SHORTEST, _USUAL, _LONGEST = 250, 800, 3000  # passages
_CLEAR_PAUSE = 20
_MARGIN, _MARGIN_AT_A_BREAK = 100, 15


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
