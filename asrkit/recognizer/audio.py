"""Audio as the Python interface takes it: a path, an array or a tensor."""

import os
from numbers import Real
from pathlib import Path
from typing import TypeAlias

import numpy as np
from torch import Tensor

from asrkit.errors import AsrkitError, require
from asrkit.io.audio import as_waveform, read_audio

Audio: TypeAlias = str | os.PathLike[str] | np.ndarray | Tensor


def mono_samples(audio: Audio, sample_rate: int | None, target_rate: int) -> np.ndarray:
    """float32 [samples] in [-1, 1] at `target_rate`.

    `sample_rate` is that of an array or a tensor, which needs one. A file states its own.
    """
    if isinstance(audio, str | os.PathLike):
        return read_audio(Path(audio), target_rate)
    return as_waveform(as_array(audio), checked_rate(sample_rate), target_rate)


def name_of(audio: Audio) -> str:
    """What a message calls it."""
    return os.fspath(audio) if isinstance(audio, str | os.PathLike) else "The audio array"


def as_array(audio: object) -> np.ndarray:
    if isinstance(audio, Tensor):
        host = audio.detach().cpu()
        return (host.float() if host.is_floating_point() else host).numpy()  # numpy has no bfloat16
    if isinstance(audio, np.ndarray):
        return audio
    advice = "Pass a path, a numpy array or a tensor."
    if isinstance(audio, bytes | bytearray | memoryview):
        advice += " For 16-bit samples, use numpy.frombuffer(audio, numpy.int16)."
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
