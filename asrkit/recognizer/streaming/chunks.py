"""From chunks of any size and type to blocks of one size, at the model's rate.

Nothing later sees where a chunk ended, so that cannot change a result.
"""

import math
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
import soxr
from torch import Tensor

from asrkit.errors import require
from asrkit.io.audio import as_waveform
from asrkit.recognizer.audio import as_array

Chunk: TypeAlias = bytes | bytearray | memoryview | np.ndarray | Tensor

BLOCKS_PER_SECOND = 10
_MOST_CHANNELS = 8  # a second axis that is longer than this and than the first is time
_NO_SAMPLES = np.zeros(0, np.float32)


class Blocks:
    def __init__(self, sample_rate: int, model_rate: int) -> None:
        as_waveform(_NO_SAMPLES, sample_rate, model_rate)  # checks the rate, and warns of a low one
        self._rate, self._size = sample_rate, math.ceil(sample_rate / BLOCKS_PER_SECOND)
        self._waiting, self._odd_byte = _NO_SAMPLES, b""
        self._layout: tuple[int, int] | None = None  # the axis of the channels, and their number
        self._resampler = None
        if sample_rate != model_rate:
            self._resampler = soxr.ResampleStream(sample_rate, model_rate, 1, "float32")

    def completed_by(self, chunk: Chunk) -> Iterator[np.ndarray]:
        """A chunk that is refused leaves no trace."""
        samples = np.concatenate([self._waiting, self._samples(chunk)])
        whole = len(samples) - len(samples) % self._size
        self._waiting = samples[whole:].copy()
        return map(self._resampled, samples[:whole].reshape(-1, self._size))

    def rest(self) -> np.ndarray:
        return self._resampled(self._waiting, last=True)

    def _resampled(self, block: np.ndarray, last: bool = False) -> np.ndarray:
        if self._resampler is None:
            return block
        return self._resampler.resample_chunk(block, last).clip(-1.0, 1.0)

    def _samples(self, chunk: Chunk) -> np.ndarray:
        if isinstance(chunk, memoryview) and chunk.itemsize > 1:
            chunk = np.asarray(chunk)
        if isinstance(chunk, bytes | bytearray | memoryview):
            content = self._odd_byte + bytes(chunk)
            count = len(content) // 2
            self._odd_byte = content[2 * count :]
            return as_waveform(np.frombuffer(content, "<i2", count), self._rate, self._rate)
        require(
            isinstance(chunk, np.ndarray | Tensor),
            f"The chunk is of type {type(chunk).__name__}. "
            "Pass a numpy array, a tensor, or the bytes of 16-bit samples.",
        )
        array = as_array(chunk)
        if array.ndim == 2 and array.size:
            return self._mixed(array)
        return as_waveform(array, self._rate, self._rate)

    def _mixed(self, array: np.ndarray) -> np.ndarray:
        """The first such chunk fixes the axes, since a short one could be read either way."""
        axis = int(array.shape[1] <= max(_MOST_CHANNELS, len(array)))
        axis, channels = self._layout or (axis, array.shape[axis])
        require(
            array.shape[axis] == channels,
            f"The chunk has shape {array.shape}, but earlier ones had {channels} channels on axis "
            f"{axis}. Give every chunk the shape (samples, channels).",
        )
        tracks = np.moveaxis(array, axis, 0)
        mixed = sum(as_waveform(track, self._rate, self._rate) for track in tracks) / channels
        self._layout = axis, channels
        return np.asarray(mixed, np.float32)
