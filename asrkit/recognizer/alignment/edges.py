"""The edges of words and phones by a GMM, for a model whose own are coarse.

The GMM places them better where it is right, and loses its way more often.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from torch import Tensor

from asrkit.model.model import Model
from asrkit.recognizer.alignment.forced import Timing, force_align, read_timing
from asrkit.recognizer.alignment.tokens import WrittenToken
from asrkit.search.engine import Engine
from asrkit.speech.reader import batch_of

_STRAY_FRAMES = 25  # of an edge of a word
_PAUSE_FRAMES = 20  # from which the GMM begins anew


def finer_timings(
    gmm: Model,
    engine: Engine,
    inputs: Sequence[Tensor],
    speakers: np.ndarray,
    transcripts: Sequence[Sequence[WrittenToken]],
    timings: Sequence[Timing | None],
) -> list[Timing | None]:
    """The timings, with the GMM's edges. It aligns each phrase apart, so it cannot stray far."""
    phrases = [
        (owner, frames, words)
        for owner, timing in enumerate(timings)
        if timing is not None
        for frames, words in _phrases(timing, len(inputs[owner]))
    ]
    if not phrases:
        return list(timings)
    owners = [owner for owner, _, _ in phrases]
    batch = batch_of([inputs[x][frames] for x, frames, _ in phrases], speakers[owners])
    paths = force_align(
        gmm, engine, batch, [transcripts[x][words] for x, _, words in phrases]
    ).paths
    parts: list[list[Timing]] = [[] for _ in timings]
    for (owner, frames, words), path in zip(phrases, paths, strict=True):
        timing = timings[owner]
        assert timing is not None
        part = timing.during(frames, words)
        if path is not None:
            part = reconciled(part, read_timing(gmm, path).later_by(frames.start))
        parts[owner].append(part)
    return [Timing(*map(np.concatenate, zip(*x, strict=True))) if x else None for x in parts]


def _phrases(timing: Timing, frames: int) -> list[tuple[slice, slice]]:
    """The frames and the words between the middles of pauses."""
    starts, ends = timing.words[1:, 0], timing.words[:-1, 1]
    pauses = np.flatnonzero(starts - ends >= _PAUSE_FRAMES)
    middles = [0, *((starts + ends)[pauses] // 2).tolist(), frames]
    words = [0, *(pauses + 1).tolist(), len(timing.words)]
    return [(slice(*x), slice(*y)) for x, y in zip(pairwise(middles), pairwise(words), strict=True)]


def reconciled(coarse: Timing, fine: Timing) -> Timing:
    """`fine`, but for the runs of words that stray. Those keep their coarse times, made to fit."""
    strays = (abs(fine.words - coarse.words) > _STRAY_FRAMES).all(1)
    if not strays.any():
        return fine
    words = np.where(strays[:, None], coarse.words, fine.words).astype(float)
    owners = [x.words[:, 0].searchsorted(x.phones[:, 0], "right") - 1 for x in (coarse, fine)]
    kept = [strays[owners[0]], ~strays[owners[1]]]
    phones = coarse.phones.astype(float)
    for first, end in np.flatnonzero(np.diff(strays, prepend=False, append=False)).reshape(-1, 2):
        before = words[first - 1, 1] if first else 0.0
        after = words[end, 0] if end < len(words) else np.inf
        own = words[first, 0], words[end - 1, 1]
        room = max(own[0], before), min(own[1], after)
        if room[1] - room[0] < (own[1] - own[0]) / 2:  # its neighbours do not agree to it
            room = fine.words[first, 0], fine.words[end - 1, 1]
        is_inside = (first <= owners[0]) & (owners[0] < end)
        words[first:end] = np.interp(words[first:end], own, room)
        phones[is_inside] = np.interp(phones[is_inside], own, room)
    phones = np.vstack([phones[kept[0]], fine.phones[kept[1]]])
    ids = np.append(coarse.phone_ids[kept[0]], fine.phone_ids[kept[1]])
    order = phones[:, 0].argsort()
    return Timing(words, phones[order], ids[order])
