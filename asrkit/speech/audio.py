"""Audio as the Python interface takes it: a file in any form, an array or a tensor."""

import os
from numbers import Real
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
from torch import Tensor

from asrkit.errors import AsrkitError, require
from asrkit.io.audio import audio_info
from asrkit.io.media import AudioFile, MemoryFile
from asrkit.io.text import unreadable

Audio: TypeAlias = str | os.PathLike[str] | bytes | IO[bytes] | np.ndarray | Tensor


def name_of(audio: Audio, default: str | None = None) -> str:
    """What a message calls it."""
    if isinstance(audio, str | os.PathLike):
        return os.fspath(audio)
    if isinstance(audio, np.ndarray | Tensor):
        return default or "The audio array"
    name = getattr(audio, "name", None)
    return name if isinstance(name, str) else default or "The audio"


def as_file(audio: Any, name: str) -> AudioFile | None:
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
    """No rate is assumed, since a wrong one gives wrong words and no other sign."""
    if sample_rate is None:
        raise AsrkitError("An audio array does not state its rate. Pass sample_rate=, in Hz.")
    require(
        isinstance(sample_rate, Real) and sample_rate > 0 and sample_rate % 1 == 0,
        f"sample_rate is {sample_rate!r}. Pass a whole number of Hz, such as 16000.",
    )
    return int(sample_rate)
