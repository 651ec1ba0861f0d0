"""Log mel filter banks, MFCCs and PLP from waveforms, with Kaldi's conventions."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.devices import product
from asrkit.features.config import FeatureConfig
from asrkit.features.filters import cepstral_transform, mel_centres, mel_filters, window_function
from asrkit.features.framing import Framing, add_constant
from asrkit.features.plp import LinearPrediction, equal_loudness

_ENERGY_FLOOR = float(np.finfo(np.float32).eps)
_BANDS = 6


class SpectralFeatures(nn.Module):
    """Of `config`, at the frames of `grid`. The plain copy is the same whatever the `warps`."""

    window: Tensor
    filters: Tensor
    cepstral: Tensor | None

    def __init__(self, config: FeatureConfig, grid: FeatureConfig, warps: Sequence[float]) -> None:
        super().__init__()
        self._config, self._copies = config, len(warps)
        timing = replace(grid, dither=config.dither)
        self.framing = Framing(timing, config.frame_samples, config.fft_samples)
        add_constant(self, "window", window_function(config.window, config.frame_samples))
        # Each row twice, so that the product also adds the squared real and imaginary parts.
        add_constant(self, "filters", np.repeat(_filters(config, 1.0), 2, axis=0))
        add_constant(
            self, "cepstral", cepstral_transform(config) if config.kind == "mfcc" else None
        )
        self.prediction = LinearPrediction(config) if config.kind == "plp" else None
        self.warped = _WarpedFilters(config, warps) if warps else None

    def forward(self, waveforms: Sequence[Tensor], lengths: np.ndarray) -> Tensor:
        """[total frames, 1 + warps, dimension]."""
        return torch.cat([self._analyze(block) for block in self.framing(waveforms, lengths)])

    def _analyze(self, frames: Tensor) -> Tensor:
        if self._config.remove_dc:
            frames = frames - frames.mean(dim=1, keepdim=True)
        spectrum = torch.view_as_real(torch.fft.rfft(self._tapered(frames)))
        squares = spectrum * spectrum if spectrum.requires_grad else spectrum.mul_(spectrum)
        features = self._compressed(product(squares.flatten(1), self.filters))[:, None]
        if self.warped is not None:
            copies = self._compressed(self.warped(squares[..., 0] + squares[..., 1]))
            copies = copies.reshape(self._copies, len(frames), -1).transpose(0, 1)
            features = torch.cat([features, copies], dim=1)
        if not self._config.use_energy:
            return features
        energy = _floored_log((frames * frames).sum(dim=1))[:, None, None]
        rest = features if self._config.kind == "fbank" else features[..., 1:]
        return torch.cat([energy.expand(-1, rest.shape[1], 1), rest], dim=2)

    def _compressed(self, energies: Tensor) -> Tensor:
        """[rows, mel bins] -> [rows, cepstra or mel bins]."""
        if self.prediction is not None:
            return self.prediction(energies)
        levels = _floored_log(energies)
        return levels if self.cepstral is None else product(levels, self.cepstral)

    def _tapered(self, frames: Tensor) -> Tensor:
        """[frames, FFT size]: pre-emphasized, windowed and padded with zeros."""
        size, preemphasis = self._config.frame_samples, self._config.preemphasis
        padded = frames.new_zeros((len(frames), self._config.fft_samples))
        if frames.requires_grad:  # autograd cannot follow `out=`
            padded[:, 1:size] = torch.sub(frames[:, 1:], frames[:, :-1], alpha=preemphasis)
        else:
            torch.sub(frames[:, 1:], frames[:, :-1], alpha=preemphasis, out=padded[:, 1:size])
        padded[:, 0] = frames[:, 0] * (1 - preemphasis)
        padded[:, :size].mul_(self.window)
        return padded


class _WarpedFilters(nn.Module):
    """A filter stays near its place under every warp, so products by band skip most zeros."""

    weights: Tensor  # [mel bins * warps, FFT bins]

    def __init__(self, config: FeatureConfig, warps: Sequence[float]) -> None:
        super().__init__()
        banks = np.stack([_filters(config, warp).T for warp in warps], axis=1)
        weights, self._bins = banks.reshape(-1, banks.shape[2]), config.mel_bins
        add_constant(self, "weights", weights)
        self._bands = []
        for rows in np.array_split(np.arange(len(weights)), min(_BANDS, len(weights))):
            used = np.flatnonzero(weights[rows].any(axis=0)).tolist()
            self._bands.append(
                (slice(int(rows[0]), int(rows[-1]) + 1), slice(used[0], used[-1] + 1))
            )

    def forward(self, power: Tensor) -> Tensor:
        """[frames, FFT bins] -> [warps * frames, mel bins]."""
        energies = power.new_empty((len(self.weights), len(power)))
        for rows, columns in self._bands:
            energies[rows] = product(self.weights[rows, columns], power[:, columns].T)
        return energies.view(self._bins, -1).T


def _filters(config: FeatureConfig, warp: float) -> np.ndarray:
    filters = mel_filters(config, config.warp * warp)
    if config.kind == "plp":
        filters *= equal_loudness(mel_centres(config, config.warp * warp))
    return filters


def _floored_log(energies: Tensor) -> Tensor:
    return energies.clamp_(min=_ENERGY_FLOOR).log_()
