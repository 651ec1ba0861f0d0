"""Cepstra of an all-pole model of the loudness spectrum, with Kaldi's conventions.

Hermansky (1990), "Perceptual linear predictive (PLP) analysis of speech", on mel filters.
"""

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.features.config import PLP_COMPRESSION, FeatureConfig
from asrkit.features.filters import lifter_weights

_LEAST_POWER = 1e-20  # gives a frame of zeros a flat spectrum
_LEAST_ERROR_RATIO = 1e-5  # from one order of prediction to the next


class LinearPrediction(nn.Module):
    """Works in float64, since the recursion magnifies rounding in a spectrum with sharp peaks."""

    cosines: Tensor
    scales: Tensor

    def __init__(self, config: FeatureConfig) -> None:
        super().__init__()
        cosines = _inverse_transform(config.mel_bins, config.lpc_order)
        scales = lifter_weights(config) / np.arange(config.cepstra).clip(min=1)
        # Their bits are held as integers, which `.float()` on a module does not round.
        for name, values in ("cosines", cosines), ("scales", scales[:, None]):
            self.register_buffer(name, torch.tensor(values).view(torch.int64), persistent=False)

    def forward(self, energies: Tensor) -> Tensor:
        """[frames, mel bins], weighted for equal loudness -> [frames, cepstra]. Overwrites them."""
        loudness = energies.clamp_(min=_LEAST_POWER).log_().mul_(PLP_COMPRESSION).exp_()
        cosines, scales = self.cosines.view(torch.float64), self.scales.view(torch.float64)
        # From here on frames lie along the last axis, so each step is a few long runs of memory.
        polynomial, error = _levinson(cosines @ loudness.double().T)
        cepstra = _ramped_cepstra(polynomial, len(scales))
        cepstra[0] = error.log_().clamp_(min=0.0)
        return cepstra.mul_(scales).to(energies.dtype).T


def equal_loudness(hertz: np.ndarray) -> np.ndarray:
    """The ear's sensitivity to power, at about 40 dB."""
    squares = hertz**2
    return (squares / (squares + 400**2)) ** 2 * (squares + 1200**2) / (squares + 3100**2)


def _inverse_transform(bins: int, order: int) -> np.ndarray:
    """[order + 1, bins]: a spectrum's autocorrelation. Its end bins also stand for 0 and π."""
    cosines = np.cos(np.pi / (bins + 1) * np.outer(np.arange(order + 1), np.arange(bins + 2)))
    cosines[:, [1, -2]] += cosines[:, [0, -1]] / 2
    return cosines[:, 1:-1] / (bins + 1)


def _levinson(correlations: Tensor) -> tuple[Tensor, Tensor]:
    """[order + 1, frames] -> the coefficients of A(z), of which the first is 1, and the error."""
    order, backwards = len(correlations) - 1, correlations.flip(0)
    polynomial, error = torch.zeros_like(correlations), correlations[0]
    polynomial[0].fill_(1.0)
    for size in range(1, order + 1):
        # Autograd needs the coefficients as they were before this step.
        known = polynomial[:size].clone() if correlations.requires_grad else polynomial[:size]
        reflection = (known * backwards[order - size : order]).sum(dim=0).div_(error)
        polynomial[1 : size + 1].addcmul_(known.flip(0), reflection, value=-1.0)
        error = error * (1 - reflection * reflection).clamp_(min=_LEAST_ERROR_RATIO)
    return polynomial, error


def _ramped_cepstra(polynomial: Tensor, count: int) -> Tensor:
    """[count, frames]: n c[n] of 1 / A(z), which is -n a[n] - Σ a[n - k] k c[k] over 0 < k < n."""
    orders = torch.arange(count, device=polynomial.device)
    ramped = polynomial[:count] * -orders[:, None]
    for k in range(1, count - 1):
        finished = ramped[k].clone() if ramped.requires_grad else ramped[k]
        ramped[k + 1 :].addcmul_(polynomial[1 : count - k], finished, value=-1.0)
    return ramped
