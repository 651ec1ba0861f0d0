"""Keeping the channels of a recording apart where they carry different speech.

The level of the same speech rises and falls together on two channels, whatever their gains,
polarities and short delays. That of two speakers does not.
"""

import math
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from asrkit.errors import require
from asrkit.kernels.parallel import ordered_map
from asrkit.speech.sources import Read, WaveSource

Channel: TypeAlias = Literal["auto", "mix", "separate"] | int

_FRAME_SECONDS = 0.05
_READ_SECONDS = 300
_SILENCE_DB = -90.0
_ABOVE_NOISE_DB, _BELOW_PEAK_DB = 10.0, 25.0  # between which a frame is speech
_LEAST_FRAMES = 4  # of speech that a channel needs of its own
_LEAD_DB = 15.0  # over the other channel, each measured from its peak, that makes speech its own
_SAME_CORRELATION = 0.6  # of levels, from which two channels carry the same speech
_DELAY_FRAMES = 2
_ABOVE_ECHO_DB = 6.0  # by which speech must exceed what leaks in from another channel
_MARGIN_FRAMES = 4  # kept around a channel's own speech


def check_channel(channel: object) -> None:
    is_number = (
        isinstance(channel, int | np.integer) and not isinstance(channel, bool) and channel >= 0
    )
    require(
        is_number or (isinstance(channel, str) and channel in ("auto", "mix", "separate")),
        f"the channel is {channel!r}. Choose auto, mix, separate, or a number from 0.",
    )


def split_channels(source: WaveSource, channel: Channel) -> dict[int | None, WaveSource]:
    """What to transcribe, by channel, or under None the source as it is."""
    reads = source.channels
    if not isinstance(channel, str):
        reads = reads or {0: source.read}
        require(
            channel in reads,
            f"{source.name}: there is no channel {channel}. "
            f"Choose from {', '.join(map(str, reads))}.",
        )
        return {int(channel): source._replace(read=reads[channel])}
    if len(reads) < 2 or channel == "mix":
        return {None: source}
    if channel == "auto":
        reads = _different_speech(source)
    return {
        number: source._replace(
            name=f"{source.name}, channel {number}",
            read=read,
            speaker=source.speaker and f"{source.speaker} on channel {number}",
        )
        for number, read in reads.items()
    } or {None: source}


def _different_speech(source: WaveSource) -> dict[int, Read]:
    """The loudest channel of each speech, without crosstalk. None if there is only one speech."""
    levels = {number: _levels(source, read) for number, read in source.channels.items()}
    live = [each for each in levels if _is_speech(levels[each]).sum() >= _LEAST_FRAMES]
    kept: list[int] = []
    for number in sorted(live, key=lambda each: -_peak(levels[each])):
        if all(_differ(levels[number], levels[other]) for other in kept):
            kept.append(number)
    if len(kept) < 2:
        return {}
    return {
        number: _muted(
            source.channels[number],
            _crosstalk(levels[number], [levels[other] for other in kept if other != number]),
        )
        for number in sorted(kept)
    }


def _levels(source: WaveSource, read: Read) -> np.ndarray:
    """The level [frames] in dB."""
    rate = source.sample_rate

    def of_part(offset: int) -> np.ndarray:
        seconds = min(_READ_SECONDS, source.seconds - offset)
        samples = read(rate, offset, seconds)
        edges = (np.arange(int(seconds / _FRAME_SECONDS + 1e-6)) * _FRAME_SECONDS * rate).round()
        frames = sliding_window_view(samples, min(int(_FRAME_SECONDS * rate), len(samples)))
        return frames[edges.astype(int).clip(max=len(frames) - 1)].var(axis=1)

    offsets = range(0, math.ceil(source.seconds - _FRAME_SECONDS), _READ_SECONDS)
    powers = np.concatenate([np.zeros(0), *ordered_map(of_part, offsets)])
    return 10 * np.log10(powers + 10 ** (_SILENCE_DB / 10))


def _peak(levels: np.ndarray) -> float:
    """The level of loud speech, which a click does not raise."""
    loudest = np.sort(levels)[-_LEAST_FRAMES:][0]
    return float(np.percentile(levels[levels >= loudest - _BELOW_PEAK_DB], 90))


def _is_speech(levels: np.ndarray) -> np.ndarray:
    if not len(levels):
        return np.zeros(0, bool)
    return levels > max(np.percentile(levels, 5) + _ABOVE_NOISE_DB, _peak(levels) - _BELOW_PEAK_DB)


def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    speaks, answers = _is_speech(first), _is_speech(second)
    lead = (first - _peak(first)) - (second - _peak(second))
    if (
        min((speaks & (lead > _LEAD_DB)).sum(), (answers & (lead < -_LEAD_DB)).sum())
        < _LEAST_FRAMES
    ):
        return False
    either, delays = speaks | answers, range(-_DELAY_FRAMES, _DELAY_FRAMES + 1)
    alike = max(_correlation(first[either], np.roll(second, delay)[either]) for delay in delays)
    return alike < _SAME_CORRELATION


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    first, second = first - first.mean(), second - second.mean()
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-9))


def _crosstalk(own: np.ndarray, others: Sequence[np.ndarray]) -> np.ndarray:
    """bool [frames]: where this channel holds only an echo of another."""

    def around(values: np.ndarray, frames: int = _MARGIN_FRAMES) -> np.ndarray:
        return sliding_window_view(np.pad(values, frames, "edge"), 2 * frames + 1).max(axis=1)

    other = np.max(others, axis=0)
    answers = _is_speech(other)
    leak = np.percentile((own - other)[answers], 25) if answers.any() else 0.0
    echo = around(other, _DELAY_FRAMES) + leak
    speaks = own > np.maximum(echo + _ABOVE_ECHO_DB, np.percentile(own, 5) + _ABOVE_NOISE_DB)
    # Only long runs: holes in the pauses between words would do harm.
    is_echo = around(~around(around(speaks) | ~around(answers), 3), 3)
    if not is_echo.any() or _correlation(own[is_echo], other[is_echo]) < _SAME_CORRELATION / 2:
        return np.zeros_like(is_echo)
    return is_echo


def _muted(read: Read, is_muted: np.ndarray) -> Read:
    """A reader that gives digital silence in those frames, which is cut out before decoding."""
    spans = np.flatnonzero(np.diff(is_muted, prepend=False, append=False)).reshape(-1, 2)

    def read_muted(rate: int, offset: float, seconds: float | None) -> np.ndarray:
        samples = read(rate, offset, seconds)
        for start, stop in ((spans * _FRAME_SECONDS - offset) * rate).round().astype(int).clip(0):
            samples[start:stop] = 0
        return samples

    return read_muted
