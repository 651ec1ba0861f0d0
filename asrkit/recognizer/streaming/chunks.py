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
from asrkit.io.audio import as_frames, as_waveform, mix_channels, to_float
from asrkit.speech.sources import as_array

Chunk: TypeAlias = bytes | bytearray | memoryview | np.ndarray | Tensor

BLOCKS_PER_SECOND = 10
_MOST_CHANNELS = 8  # a second axis that is longer than this and than the first is time
_NO_SAMPLES = np.zeros(0, np.float32)


class Blocks:
    def __init__(self, sample_rate: int, model_rate: int) -> None:
        as_waveform(_NO_SAMPLES, sample_rate, model_rate)  # checks the rate, and warns of a low one
        self._rate, self._size = sample_rate, math.ceil(sample_rate / BLOCKS_PER_SECOND)
        self._waiting, self._odd_byte = _NO_SAMPLES[:, None], b""  # [samples, channels]
        self._is_32_bit = False  # once it is, a quiet chunk does not pass for 16-bit
        self._layout: tuple[int, int] | None = None  # the axis of the channels, and their number
        self._resampler = None
        if sample_rate != model_rate:
            self._resampler = soxr.ResampleStream(sample_rate, model_rate, 1, "float32")

    def completed_by(self, chunk: Chunk) -> Iterator[np.ndarray]:
        """A chunk that is refused leaves no trace."""
        parts = self._waiting, self._samples(chunk)
        width = max(part.shape[1] for part in parts)
        samples = np.concatenate([np.broadcast_to(part, (len(part), width)) for part in parts])
        whole = len(samples) - len(samples) % self._size
        self._waiting = samples[whole:].copy()
        return map(self._resampled, samples[:whole].reshape(-1, self._size, width))

    def rest(self) -> np.ndarray:
        return self._resampled(self._waiting, last=True)

    def _resampled(self, block: np.ndarray, last: bool = False) -> np.ndarray:
        block = mix_channels(block)
        if self._resampler is None:
            return block
        return self._resampler.resample_chunk(block, last).clip(-1.0, 1.0)

    def _samples(self, chunk: Chunk) -> np.ndarray:
        """float32 [samples, channels]."""
        if isinstance(chunk, memoryview) and chunk.itemsize > 1:
            chunk = np.asarray(chunk)
        if isinstance(chunk, bytes | bytearray | memoryview):
            content = self._odd_byte + bytes(chunk)
            count = len(content) // 2
            self._odd_byte = content[2 * count :]
            return to_float(np.frombuffer(content, "<i2", count))[:, None]
        require(
            isinstance(chunk, np.ndarray | Tensor),
            f"The chunk is of type {type(chunk).__name__}. "
            "Pass a numpy array, a tensor, or the bytes of 16-bit samples.",
        )
        array = as_array(chunk)
        is_32_bit = array.dtype == np.int32 and (
            self._is_32_bit or as_frames(array).dtype == np.int32
        )
        array = to_float(array) if is_32_bit else array
        if array.ndim == 2 and array.size:
            frames = self._frames(array)
        else:
            frames = as_waveform(array, self._rate, self._rate)[:, None]
        self._is_32_bit |= is_32_bit
        return frames

    def _frames(self, array: np.ndarray) -> np.ndarray:
        """The first such chunk fixes the axes, since a short one could be read either way."""
        axis = int(array.shape[1] <= max(_MOST_CHANNELS, len(array)))
        axis, channels = self._layout or (axis, array.shape[axis])
        require(
            array.shape[axis] == channels,
            f"The chunk has shape {array.shape}, but earlier ones had {channels} channels on axis "
            f"{axis}. Give every chunk the shape (samples, channels).",
        )
        tracks = [as_waveform(each, self._rate, self._rate) for each in np.moveaxis(array, axis, 0)]
        self._layout = axis, channels
        return np.stack(tracks, axis=1)
