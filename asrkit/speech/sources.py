"""Recordings that are read only when they are needed, and a stretch at a time."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from asrkit.errors import AsrkitError
from asrkit.features.network.tables import Rows
from asrkit.io.audio import as_frames, as_waveform, audio_info, read_audio, to_float
from asrkit.io.media import AudioFile
from asrkit.speech.audio import Audio, as_array, as_file, checked_rate, name_of

# (sample rate, offset, seconds or None for all the rest) -> mono float32 samples in [-1, 1]
Read = Callable[[int, float, float | None], np.ndarray]


class Source(NamedTuple):
    name: str  # for messages
    sample_rate: int
    seconds: float
    read: Read  # the mix of its channels
    speaker: str | None = None  # if it is known
    is_guess: bool = False  # the recordings of this speaker may prove to be several people's
    is_whole: bool = False  # one utterance however long it is, so never cut into pieces
    external: Callable[[], Rows] | None = None  # reads what a network joins to the audio
    channels: Mapping[int, Read] = {}  # by their numbers in the file


def is_several(audio: object) -> bool:
    one = str, bytes, bytearray, memoryview, np.ndarray, Tensor
    return isinstance(audio, Iterable) and not isinstance(audio, one) and not hasattr(audio, "read")


def open_sources(
    audio: Any, sample_rate: int | None, speakers: Iterable[Hashable] | None
) -> list[Source]:
    """Of one `Audio`, or of several. A speaker that is None is not known."""
    if is_several(audio):
        sources = [open_source(each, sample_rate, f"audio[{i}]") for i, each in enumerate(audio)]
    else:
        sources = [open_source(audio, sample_rate)]
    if speakers is None:
        return sources
    names = list(speakers) if is_several(speakers) or isinstance(speakers, np.ndarray) else None
    if names is None or len(names) != len(sources):
        raise AsrkitError(f"speakers must be a list of {len(sources)} names, one a recording.")
    return [
        source if name is None else source._replace(speaker=str(name))
        for source, name in zip(sources, names, strict=True)
    ]


def open_source(audio: Audio, sample_rate: int | None = None, name: str | None = None) -> Source:
    """`sample_rate` is for an array, and `name` for audio that has none of its own."""
    name = name_of(audio, name)
    if file := as_file(audio, name):
        return _file_source(file)
    return _array_source(as_array(audio), checked_rate(sample_rate), name)


def _file_source(file: AudioFile) -> Source:
    def read(channel: int | None, rate: int, offset: float, seconds: float | None) -> np.ndarray:
        return read_audio(file, rate, channel=channel, offset=offset, duration=seconds)

    rate, length, count = audio_info(file)
    channels = {number: partial(read, number) for number in range(count)}
    return Source(str(file), rate, length / rate, partial(read, None), channels=channels)


def _array_source(array: np.ndarray, source_rate: int, name: str) -> Source:
    @contextmanager
    def naming() -> Iterator[None]:
        try:
            yield
        except AsrkitError as error:
            raise AsrkitError(str(error).replace(name_of(array), name, 1)) from None

    def read(track: np.ndarray, rate: int, offset: float, seconds: float | None) -> np.ndarray:
        start = round(offset * source_rate)
        stop = None if seconds is None else start + round(seconds * source_rate)
        with naming():  # as floats, since a quiet part of 32-bit audio would pass for 16-bit
            return as_waveform(to_float(track[start:stop]), source_rate, rate)

    with naming():
        frames = as_frames(array)
    channels = {number: partial(read, track) for number, track in enumerate(frames.T)}
    seconds = len(frames) / source_rate
    return Source(name, source_rate, seconds, partial(read, frames), channels=channels)
