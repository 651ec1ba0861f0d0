"""Recordings that are read only when they are needed, and a stretch at a time."""

import os
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from asrkit.errors import AsrkitError
from asrkit.features.network.tables import Rows
from asrkit.io.audio import as_waveform, audio_info, read_audio
from asrkit.recognizer.audio import Audio, as_array, checked_rate, name_of

# (sample rate, offset, seconds or None for all the rest) -> mono float32 samples in [-1, 1]
Read = Callable[[int, float, float | None], np.ndarray]


class Source(NamedTuple):
    name: str  # for messages
    sample_rate: int
    seconds: float
    read: Read
    speaker: str | None = None  # if it is known
    is_guess: bool = False  # the recordings of this speaker may prove to be several people's
    is_whole: bool = False  # one utterance however long it is, so never cut
    external: Callable[[], Rows] | None = None  # reads what a network joins to the audio


def is_several(audio: object) -> bool:
    one = str, bytes, bytearray, memoryview, np.ndarray, Tensor
    return isinstance(audio, Iterable) and not isinstance(audio, one)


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
    """`sample_rate` and `name` are for an array. Of a file, only the header is read."""
    if isinstance(audio, str | os.PathLike):
        return _file_source(Path(audio))
    return _array_source(as_array(audio), checked_rate(sample_rate), name or name_of(audio))


def _file_source(path: Path) -> Source:
    def read(rate: int, offset: float, seconds: float | None) -> np.ndarray:
        return read_audio(path, rate, offset=offset, duration=seconds)

    info = audio_info(path)
    return Source(str(path), info.sample_rate, info.num_samples / info.sample_rate, read)


def _array_source(array: np.ndarray, source_rate: int, name: str) -> Source:
    frames = array.T if array.ndim == 2 and array.shape[0] < array.shape[1] else array

    def read(rate: int, offset: float, seconds: float | None) -> np.ndarray:
        start = round(offset * source_rate)
        stop = None if seconds is None else start + round(seconds * source_rate)
        try:
            part = frames[start:stop] if frames.ndim in (1, 2) else frames
            return as_waveform(part, source_rate, rate)
        except AsrkitError as error:
            raise AsrkitError(str(error).replace(name_of(array), name, 1)) from None

    length = len(frames) if frames.ndim in (1, 2) and frames.size else 0
    return Source(name, source_rate, length / source_rate, read)
