"""Gaussian mixtures with full covariances, held as the matrices that whiten each Gaussian.

A score is then a sum of squares. That takes as many products as natural parameters would, but no
large terms cancel in float32, and rounding cannot make a covariance indefinite.
"""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import product
from asrkit.gmm.cpu_scoring import Mixtures
from asrkit.gmm.model import Gmm

if TYPE_CHECKING:
    from asrkit.gmm.trainable import TrainableFullGmm

GAUSSIANS_AT_ONCE = 16  # of a tile, which bounds the memory that a large mixture takes


class FullGmm(Gmm):
    """Mixtures whose covariances are full. All attributes are float32.

    Attributes:
        means: [gaussians, dim]
        factors: [gaussians, dim, dim], lower triangular. With W one of them, WᵀW is a precision.
        variances: [gaussians, dim], the diagonals of the covariances.
        peaks: [gaussians], the weighted log-likelihood of each one's mean.
    """

    means: Tensor
    factors: Tensor
    variances: Tensor
    peaks: Tensor

    def __init__(
        self,
        weights: Tensor,
        means: Tensor,
        factors: Tensor,
        sizes: np.ndarray,
        variances: Tensor | None = None,
    ) -> None:
        """`variances` follow from `factors`. Giving them only saves the work."""
        super().__init__(weights.float(), sizes)
        factors = factors.float().contiguous()
        if variances is None:
            variances = _inverse(factors.double()).square().sum(2).float()
        scales = factors.diagonal(dim1=1, dim2=2).double() / math.sqrt(2 * math.pi)
        self.register_buffer("means", means.float().contiguous())
        self.register_buffer("factors", factors)
        self.register_buffer("variances", variances)
        self.register_buffer("peaks", (self.weights.double().log() + scales.log().sum(1)).float())

    @classmethod
    def from_moments(
        cls, weights: Tensor, means: Tensor, covariances: Tensor, sizes: np.ndarray
    ) -> "FullGmm":
        """`covariances` [gaussians, dim, dim] must be positive definite."""
        return cls(weights, means, whitening_factors(covariances), sizes)

    @classmethod
    def of(cls, model: Gmm) -> "FullGmm":
        """The same densities, ready to learn their correlations."""
        if isinstance(model, FullGmm):
            return model
        weights, means, variances = model.moments()
        return cls(weights, means, torch.diag_embed(variances.rsqrt()), model.sizes)

    @property
    def dimension(self) -> int:
        return self.means.shape[1]

    def describe(self) -> str:
        return "full-covariance GMM"

    def moments(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.weights.double(), self.means.double(), self.variances.double()

    def covariances(self) -> Tensor:
        """float64 [gaussians, dim, dim]"""
        return covariances_of(self.factors.double())

    def trainable(self) -> "TrainableFullGmm":
        from asrkit.gmm.trainable import TrainableFullGmm  # which imports this module

        return TrainableFullGmm._of(self)

    def boosted(self, pdfs: np.ndarray, factor: float) -> "FullGmm":
        model = self.with_means(self.means)
        model.peaks = self.peaks + self._bonuses(pdfs, factor)
        return model

    def of_pdfs(self, pdfs: np.ndarray) -> "FullGmm":
        rows = self._gaussians_of(pdfs)
        return FullGmm(self.weights[rows], self.means[rows], self.factors[rows], self.sizes[pdfs])

    def with_means(self, means: Tensor) -> "FullGmm":
        return FullGmm(self.weights, means, self.factors, self.sizes, self.variances)

    def score_gaussians(self, gaussians: Tensor, features: Tensor) -> Tensor:
        """Weighted log-likelihoods [..., n, frames] of features [..., frames, dim].

        `gaussians` [..., n] are indices. Any leading dimension is one of a batch of such problems.
        """
        factors = self.factors[gaussians]
        whitened = product(factors.flatten(-3, -2), features.mT)
        whitened = whitened.view(*factors.shape[:-1], features.shape[-2])
        whitened -= product(factors, self.means[gaussians][..., None])
        return self.peaks[gaussians][..., None] - 0.5 * whitened.square_().sum(-2)

    @property
    def _values_per_score(self) -> int:
        return self.dimension

    @cached_property
    def _mixtures(self) -> Mixtures:
        parts = self.peaks.numpy(), self.means.numpy(), self.factors.numpy()
        return Mixtures.of_factors(*parts, self.offsets)


def whitening_factors(covariances: Tensor) -> Tensor:
    """float64 inverses of the Cholesky factors."""
    return _inverse(torch.linalg.cholesky(covariances.double()))


def covariances_of(factors: Tensor) -> Tensor:
    """The covariances that these factors whiten."""
    roots = _inverse(factors)
    return roots @ roots.mT


def _inverse(lower: Tensor) -> Tensor:
    identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
    return torch.linalg.solve_triangular(lower, identity.expand_as(lower), upper=False)
