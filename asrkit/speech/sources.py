"""Recordings in any form, be it a file, an array or a tensor, that are read a part at a time."""

import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from numbers import Real
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias

import numpy as np
from torch import Tensor

from asrkit.errors import AsrkitError, require
from asrkit.features.network.tables import ExternalRows
from asrkit.io.audio import as_frames, as_waveform, audio_info, read_audio, to_float
from asrkit.io.media import AudioFile, MemoryFile
from asrkit.io.text import unreadable

# (sample rate, offset, seconds or None for all the rest) -> mono float32 samples in [-1, 1]
Read = Callable[[int, float, float | None], np.ndarray]
Audio: TypeAlias = str | os.PathLike[str] | bytes | IO[bytes] | np.ndarray | Tensor


class WaveSource(NamedTuple):
    """A recording whose samples are read only when they are needed."""

    name: str  # for messages
    sample_rate: int
    seconds: float
    read: Read  # the mix of its channels
    speaker: str | None = None  # if it is known
    is_guess: bool = False  # the recordings of this speaker may prove to be several people's
    is_whole: bool = False  # one utterance however long it is, so never cut into pieces
    external: Callable[[], ExternalRows] | None = None  # reads what a network joins to the audio
    channels: Mapping[int, Read] = {}  # by their numbers in the file
    version: str = ""  # changes with its transforms and its files, unless it is one plain file


class InputRecording(NamedTuple):
    """A recording that a command was given to transcribe."""

    id: str
    place: str  # of its result: a relative path without a suffix
    source: WaveSource | AsrkitError
    file: Path | None = None


def is_several(audio: object) -> bool:
    one = str, bytes, bytearray, memoryview, np.ndarray, Tensor
    return isinstance(audio, Iterable) and not isinstance(audio, one) and not hasattr(audio, "read")


def open_sources(
    audio: Any, sample_rate: int | None, speakers: Iterable[Hashable] | None
) -> list[WaveSource]:
    """The sources of one `Audio`, or of several. A speaker that is None is not known."""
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


def open_source(
    audio: Audio, sample_rate: int | None = None, name: str | None = None
) -> WaveSource:
    """`sample_rate` is for an array, and `name` for audio that has none of its own."""
    name = _name_of(audio, name)
    if file := _as_file(audio, name):
        return _file_source(file)
    return _array_source(as_array(audio), checked_rate(sample_rate), name)


def _file_source(file: AudioFile) -> WaveSource:
    def read(channel: int | None, rate: int, offset: float, seconds: float | None) -> np.ndarray:
        return read_audio(file, rate, channel=channel, offset=offset, duration=seconds)

    rate, length, count = audio_info(file)
    channels = {number: partial(read, number) for number in range(count)}
    return WaveSource(str(file), rate, length / rate, partial(read, None), channels=channels)


def _array_source(array: np.ndarray, source_rate: int, name: str) -> WaveSource:
    @contextmanager
    def naming() -> Iterator[None]:
        try:
            yield
        except AsrkitError as error:
            raise AsrkitError(str(error).replace(_name_of(array), name, 1)) from None

    def read(track: np.ndarray, rate: int, offset: float, seconds: float | None) -> np.ndarray:
        start = round(offset * source_rate)
        stop = None if seconds is None else start + round(seconds * source_rate)
        with naming():  # as floats, since a quiet part of 32-bit audio would pass for 16-bit
            return as_waveform(to_float(track[start:stop]), source_rate, rate)

    with naming():
        frames = as_frames(array)
    channels = {number: partial(read, track) for number, track in enumerate(frames.T)}
    seconds = len(frames) / source_rate
    return WaveSource(name, source_rate, seconds, partial(read, frames), channels=channels)


def _name_of(audio: Audio, default: str | None = None) -> str:
    """What a message calls the audio."""
    if isinstance(audio, str | os.PathLike):
        return os.fspath(audio)
    if isinstance(audio, np.ndarray | Tensor):
        return default or "The audio array"
    name = getattr(audio, "name", None)
    return name if isinstance(name, str) else default or "The audio"


def _as_file(audio: Any, name: str) -> AudioFile | None:
    """The file that a path, bytes or a file object stands for. A pipe is read to its end."""
    try:
        if isinstance(audio, str | os.PathLike):
            path = Path(audio)
            return MemoryFile(name, path.read_bytes(), path.suffix) if path.is_fifo() else path
        if hasattr(audio, "read"):
            content = audio.read(0)
            require(isinstance(content, bytes), f'{name}: it is open as text. Open it with "rb".')
            content = audio.read()
            require(content, f"{name}: there is nothing left to read. Give audio from its start.")
            return MemoryFile(name, content, Path(name).suffix)
    except OSError as error:
        raise unreadable(Path(name), error) from error
    if not isinstance(audio, bytes | bytearray | memoryview):
        return None
    try:
        audio_info(file := MemoryFile(name, bytes(audio)))
    except AsrkitError as error:
        advice = "For 16-bit samples without a header, pass numpy.frombuffer(audio, numpy.int16)."
        raise AsrkitError(f"{error} {advice}") from error
    return file


def as_array(audio: object) -> np.ndarray:
    if isinstance(audio, Tensor):
        host = audio.detach().cpu()
        return (host.float() if host.is_floating_point() else host).numpy()  # numpy has no bfloat16
    if isinstance(audio, np.ndarray):
        return audio
    advice = "Pass a path, a file's bytes, a file object, a numpy array or a tensor."
    raise AsrkitError(f"The audio is of type {type(audio).__name__}. {advice}")


def checked_rate(sample_rate: int | None) -> int:
    """The rate of an array. None is assumed: a wrong one gives wrong words and no other sign."""
    if sample_rate is None:
        raise AsrkitError("An audio array does not state its rate. Pass sample_rate=, in Hz.")
    require(
        isinstance(sample_rate, Real) and sample_rate > 0 and sample_rate % 1 == 0,
        f"sample_rate is {sample_rate!r}. Pass a whole number of Hz, such as 16000.",
    )
    return int(sample_rate)
