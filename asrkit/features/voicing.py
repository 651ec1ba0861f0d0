"""How periodic each frame is: the peak of its normalised autocorrelation over the lags of pitch.

Zolnay, Schlüter and Ney (2003), "Extraction methods of voicing feature for robust speech
recognition".
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.features.config import FeatureConfig
from asrkit.features.framing import Framing, add_constant

_WINDOW_SECONDS = 0.04
_HIGHEST_PITCH, _LOWEST_PITCH = 400, 80  # Hz
_LEAST_POWER = 1e-2  # in squared 16-bit steps; what rounding leaves of a constant is not voiced


class Voicing(nn.Module):
    """Near 1 for a vowel, and near 0.1 for white noise. No warp changes it."""

    overlaps: Tensor

    def __init__(self, config: FeatureConfig) -> None:
        super().__init__()
        rate = config.sample_rate
        self.size = round(_WINDOW_SECONDS * rate)
        self._lags = slice(rate // _HIGHEST_PITCH, rate // _LOWEST_PITCH + 1)
        self._fft_size = 1 << (self.size + self._lags.stop - 1).bit_length()  # so no lag wraps
        self.framing = Framing(config, self.size, self._fft_size)
        add_constant(self, "overlaps", self.size - np.arange(self.size)[self._lags])

    def forward(self, waveforms: Sequence[Tensor], lengths: np.ndarray) -> Tensor:
        """[total frames, 1, 1]."""
        peaks = [self._peaks(block) for block in self.framing(waveforms, lengths)]
        return torch.cat(peaks)[:, None, None]

    def _peaks(self, frames: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(frames - frames.mean(dim=1, keepdim=True), self._fft_size)
        squares = torch.view_as_real(spectrum).square_()
        sums = torch.fft.irfft(squares[..., 0] + squares[..., 1], self._fft_size)
        power = (sums[:, 0] / self.size).clamp_(min=_LEAST_POWER)
        return (sums[:, self._lags] / self.overlaps).amax(dim=1) / power
