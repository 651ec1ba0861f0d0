"""Cutting waveforms into overlapping frames, with Kaldi's conventions."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.features.config import FeatureConfig
from asrkit.kernels.ragged import group_rows

SAMPLE_SCALE = 32768.0
# A prime, so that no two frames of a long digital silence get the same noise.
_NOISE_PERIOD = 262139
# FFT inputs in one block: what a core's cache holds, and enough to keep an accelerator busy.
_CPU_BLOCK = 1 << 17
_ACCELERATOR_BLOCK = 1 << 25


class Framing(nn.Module):
    """Windows of `size` samples, centred on the frames of `config`, so any size gives as many.

    Dither is read from a fixed table of Gaussian noise, at a place chosen by the waveform's length.
    So it costs one addition a sample, and a waveform always gives the same features.
    """

    noise: Tensor | None

    def __init__(self, config: FeatureConfig, size: int, fft_size: int) -> None:
        super().__init__()
        self._config, self._size, self._fft_size = config, size, fft_size
        add_constant(self, "noise", config.dither * _unit_noise() if config.dither else None)

    def forward(self, waveforms: Sequence[Tensor], lengths: np.ndarray) -> Iterator[Tensor]:
        """All the frames in order, as blocks of [frames, size]. Each waveform has at least one."""
        if waveforms[0].is_cpu:
            # A block never mixes utterances, so not even rounding depends on the batch.
            for waveform in waveforms:
                yield from self._frames(waveform).split(max(_CPU_BLOCK // self._fft_size, 1))
            return
        size = _ACCELERATOR_BLOCK // self._fft_size
        for group in group_rows(lengths, size):
            yield from torch.cat([self._frames(each) for each in waveforms[group]]).split(size)

    def _frames(self, waveform: Tensor) -> Tensor:
        """[frames, size]: overlapping views of the scaled and dithered waveform."""
        config, size, shift = self._config, self._size, self._config.shift_samples
        signal = waveform * SAMPLE_SCALE
        if self.noise is not None:
            _add_cyclically(signal, self.noise, start=len(signal) * 7919 % _NOISE_PERIOD)
        count = config.num_frames(len(signal))
        start = (config.frame_samples if config.snip_edges else shift) // 2 - size // 2
        stop = start + (count - 1) * shift + size
        if start or stop > len(signal):
            signal = _mirrored(signal, start, stop)
        return signal.unfold(0, size, shift)[:count]


def add_constant(module: nn.Module, name: str, values: np.ndarray | None) -> None:
    """A float32 tensor that follows the module to its device, and is not stored with it."""
    tensor = None if values is None else torch.tensor(values, dtype=torch.float32)
    module.register_buffer(name, tensor, persistent=False)


@cache
def _unit_noise() -> np.ndarray:
    # Unlike the newer generators, RandomState promises the same stream in every release of numpy.
    return np.random.RandomState(0).standard_normal(_NOISE_PERIOD)


def _add_cyclically(signal: Tensor, noise: Tensor, start: int) -> None:
    head = min(len(signal), len(noise) - start)
    signal[:head].add_(noise[start : start + head])
    for first in range(head, len(signal), len(noise)):
        piece = signal[first : first + len(noise)]  # autograd refuses writes to a `split`
        piece.add_(noise[: len(piece)])


def _mirrored(signal: Tensor, start: int, stop: int) -> Tensor:
    """`signal[start:stop]`, where the signal goes on in both directions as its mirror image."""
    size = len(signal)

    def outside(first: int, last: int) -> Tensor:
        phases = torch.arange(first, max(first, last), device=signal.device) % (2 * size)
        return signal[torch.minimum(phases, 2 * size - 1 - phases)]

    inside = signal[max(start, 0) : stop]
    return torch.cat([outside(start, 0), inside, outside(max(start, size), stop)])
