"""MFCCs and log mel filter banks from waveforms, with Kaldi's conventions."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.features.config import FeatureConfig
from asrkit.features.filters import cepstral_transform, mel_filters, window_function
from asrkit.ragged import group_rows

_SAMPLE_SCALE = 32768.0
_ENERGY_FLOOR = float(np.finfo(np.float32).eps)
# A prime, so that no two frames of a long digital silence get the same noise.
_NOISE_PERIOD = 262139
# FFT inputs in one block: what a core's cache holds, and enough to keep an accelerator busy.
_CPU_BLOCK = 1 << 17
_ACCELERATOR_BLOCK = 1 << 25


class FeatureExtractor(nn.Module):
    """Holds only constants, so threads may share it.

    Dither is read from a fixed table of Gaussian noise, at a place chosen by the waveform's length.
    So it costs one addition a sample, and a waveform always gives the same features.

    For each of `warps`, a frame is followed by one more copy of its features, computed with that
    warp on top of `config.warp`. A speaker is then warped by choosing columns, without the audio.
    """

    window: Tensor
    filters: Tensor
    cepstral: Tensor | None
    noise: Tensor | None

    def __init__(self, config: FeatureConfig, warps: Sequence[float] = ()) -> None:
        super().__init__()
        config.validate()
        self.config, self.warps = replace(config), tuple(warps)
        filters = np.hstack([mel_filters(config, config.warp * warp) for warp in (1.0, *warps)])
        self._constant("window", window_function(config.window, config.frame_samples))
        # Each row twice, so that the product also adds the squared real and imaginary parts.
        self._constant("filters", np.repeat(filters, 2, axis=0))
        self._constant("cepstral", cepstral_transform(config) if config.kind == "mfcc" else None)
        self._constant("noise", config.dither * _unit_noise() if config.dither else None)

    @property
    def dimension(self) -> int:
        return self.config.dimension

    @property
    def width(self) -> int:
        """The columns of a frame, with its warped copies."""
        return self.dimension * (1 + len(self.warps))

    def with_warps(self, warps: Sequence[float]) -> "FeatureExtractor":
        return FeatureExtractor(self.config, warps).to(self.window.device)

    def num_frames(self, num_samples: int) -> int:
        self.config.require_audio()
        shift = self.config.shift_samples
        if self.config.snip_edges:
            return max(0, (num_samples - self.config.frame_samples) // shift + 1)
        return (num_samples + shift // 2) // shift

    def forward(self, waveforms: Sequence[Tensor]) -> tuple[Tensor, np.ndarray]:
        """Waveforms [samples] in [-1, 1] -> features [total frames, width] and lengths."""
        for waveform in waveforms:
            if waveform.dim() != 1 or not waveform.is_floating_point():
                raise ValueError(
                    "A waveform must be one channel of floats in [-1, 1], "
                    f"not {waveform.dtype} of shape {list(waveform.shape)}."
                )
        lengths = np.array([self.num_frames(len(waveform)) for waveform in waveforms], np.int64)
        audible = [waveforms[index] for index in np.flatnonzero(lengths).tolist()]
        if not audible:
            return self.window.new_zeros((0, self.width)), lengths
        blocks = self._blocks(audible, lengths[lengths > 0])
        return torch.cat([self._analyze(block) for block in blocks]), lengths

    def _constant(self, name: str, values: np.ndarray | None) -> None:
        tensor = None if values is None else torch.tensor(values, dtype=torch.float32)
        self.register_buffer(name, tensor, persistent=False)

    def _blocks(self, waveforms: list[Tensor], lengths: np.ndarray) -> Iterator[Tensor]:
        """All the frames in order, as blocks of [frames, frame samples]."""
        if self.window.device.type == "cpu":
            # A block never mixes utterances, so not even rounding depends on the batch.
            for waveform in waveforms:
                yield from self._frames(waveform).split(_CPU_BLOCK // self.config.fft_samples)
            return
        size = _ACCELERATOR_BLOCK // self.config.fft_samples
        for group in group_rows(lengths, size):
            yield from torch.cat([self._frames(each) for each in waveforms[group]]).split(size)

    def _frames(self, waveform: Tensor) -> Tensor:
        """[frames, frame samples]: overlapping views of the scaled and dithered waveform."""
        size, shift = self.config.frame_samples, self.config.shift_samples
        signal = waveform.to(self.window.dtype) * _SAMPLE_SCALE
        if self.noise is not None:
            _add_cyclically(signal, self.noise, start=len(signal) * 7919 % _NOISE_PERIOD)
        count = self.num_frames(len(signal))
        if not self.config.snip_edges:
            start = shift // 2 - size // 2
            signal = _mirrored(signal, start, start + (count - 1) * shift + size)
        return signal.unfold(0, size, shift)[:count]

    def _analyze(self, frames: Tensor) -> Tensor:
        """[frames, frame samples] -> [frames, width]."""
        if self.config.remove_dc:
            frames = frames - frames.mean(dim=1, keepdim=True)
        spectrum = torch.view_as_real(torch.fft.rfft(self._tapered(frames))).flatten(1)
        features = _floored_log(spectrum.mul_(spectrum) @ self.filters)
        features = features.view(len(frames), -1, self.config.mel_bins)
        if self.cepstral is not None:
            features = features @ self.cepstral
        if self.config.use_energy:
            energy = _floored_log((frames * frames).sum(dim=1))[:, None, None]
            rest = features if self.cepstral is None else features[..., 1:]
            features = torch.cat([energy.expand(-1, rest.shape[1], 1), rest], dim=2)
        return features.flatten(1)

    def _tapered(self, frames: Tensor) -> Tensor:
        """[frames, FFT size]: pre-emphasized, windowed and padded with zeros."""
        size, preemphasis = self.config.frame_samples, self.config.preemphasis
        padded = frames.new_zeros((len(frames), self.config.fft_samples))
        torch.sub(frames[:, 1:], frames[:, :-1], alpha=preemphasis, out=padded[:, 1:size])
        padded[:, 0] = frames[:, 0] * (1 - preemphasis)
        padded[:, :size].mul_(self.window)
        return padded


def _unit_noise() -> np.ndarray:
    # Unlike the newer generators, RandomState promises the same stream in every release of numpy.
    return np.random.RandomState(0).standard_normal(_NOISE_PERIOD)


def _add_cyclically(signal: Tensor, noise: Tensor, start: int) -> None:
    head = min(len(signal), len(noise) - start)
    signal[:head].add_(noise[start : start + head])
    for piece in signal[head:].split(len(noise)):
        piece.add_(noise[: len(piece)])


def _mirrored(signal: Tensor, start: int, stop: int) -> Tensor:
    """`signal[start:stop]`, where the signal goes on in both directions as its mirror image."""
    size = len(signal)

    def outside(first: int, last: int) -> Tensor:
        phases = torch.arange(first, max(first, last), device=signal.device) % (2 * size)
        return signal[torch.minimum(phases, 2 * size - 1 - phases)]

    inside = signal[max(start, 0) : stop]
    return torch.cat([outside(start, 0), inside, outside(max(start, size), stop)])


def _floored_log(energies: Tensor) -> Tensor:
    return energies.clamp_(min=_ENERGY_FLOOR).log_()
