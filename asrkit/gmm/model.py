"""Gaussian mixtures for all pdfs: what every kind shares, and the diagonal kind."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.devices import product, to_device, to_host
from asrkit.gmm.cpu_scoring import Mixtures, score_all, score_on_demand
from asrkit.kernels.ragged import gather_rows, offsets_of, rows_of
from asrkit.seam import OnDemand

if TYPE_CHECKING:
    from asrkit.gmm.trainable import TrainableDiagonalGmm, TrainableGmm

SomeGmm = TypeVar("SomeGmm", bound="Gmm")

_BLOCK_SCORES = 1 << 26  # Gaussians times frames that a GPU holds at once


def expand(features: Tensor) -> Tensor:
    """x -> [1, x, x²] along the last dimension: what a diagonal Gaussian is linear in."""
    ones = features.new_ones((*features.shape[:-1], 1))
    return torch.cat([ones, features, features * features], dim=-1)


class Gmm(nn.Module, ABC):
    """One mixture for each pdf, their Gaussians end to end.

    Attributes:
        weights: float32 [gaussians], summing to one within each pdf.
        sizes: [pdfs], the number of Gaussians of each pdf, on the host.
    """

    weights: Tensor

    def __init__(self, weights: Tensor, sizes: np.ndarray) -> None:
        super().__init__()
        self.register_buffer("weights", weights)
        self.sizes = sizes.astype(np.int64)
        self.offsets = offsets_of(sizes)

    @property
    def num_pdfs(self) -> int:
        return len(self.sizes)

    @property
    def num_gaussians(self) -> int:
        return len(self.weights)

    @property
    def device(self) -> torch.device:
        return self.weights.device

    @property
    @abstractmethod
    def dimension(self) -> int: ...

    @abstractmethod
    def describe(self) -> str:
        """The kind of model, in a few words."""

    @abstractmethod
    def moments(self) -> tuple[Tensor, Tensor, Tensor]:
        """float64 weights [gaussians], and means and variances [gaussians, dim]."""

    @abstractmethod
    def with_means(self: SomeGmm, means: Tensor) -> SomeGmm: ...

    @abstractmethod
    def of_pdfs(self: SomeGmm, pdfs: np.ndarray) -> SomeGmm:
        """A model whose pdfs are copies of these."""

    @abstractmethod
    def boosted(self: SomeGmm, pdfs: np.ndarray, factor: float) -> SomeGmm:
        """A copy in which these pdfs are `factor` times as likely."""

    @abstractmethod
    def score_gaussians(self, gaussians: Tensor, features: Tensor) -> Tensor:
        """Weighted log-likelihoods [n, frames] of features [frames, dim] under n Gaussians."""

    @abstractmethod
    def trainable(self) -> "TrainableGmm":
        """A copy that has parameters and passes gradients. Its `frozen` is the way back."""

    @property
    @abstractmethod
    def _mixtures(self) -> Mixtures: ...

    @property
    def _values_per_score(self) -> int:
        """How many numbers `score_gaussians` holds for each that it returns."""
        return 1

    def diagonal(self) -> "DiagonalGmm":
        """The model without its correlations."""
        return DiagonalGmm.from_moments(*self.moments(), self.sizes)

    def pdf_of_gaussians(self) -> Tensor:
        return to_device(rows_of(self.sizes), self.device)

    def sum_by_pdf(self, values: Tensor) -> Tensor:
        """[gaussians, ...] -> [pdfs, ...]"""
        sums = values.new_zeros((self.num_pdfs, *values.shape[1:]))
        return sums.index_add_(0, self.pdf_of_gaussians(), values)

    def _gaussians_of(self, pdfs: np.ndarray) -> Tensor:
        return to_device(gather_rows(self.offsets, pdfs)[1], self.device)

    def _bonuses(self, pdfs: np.ndarray, factor: float) -> Tensor:
        bonus = np.zeros(self.num_pdfs, np.float32)
        bonus[pdfs] = math.log(factor)
        return to_device(np.repeat(bonus, self.sizes), self.device)

    def with_rotated_means(self: SomeGmm, matrix: Tensor) -> SomeGmm:
        """The model for features that were multiplied by a semi-tied transform [dim, dim]."""
        return self.with_means(self.moments()[1] @ matrix.double().T)

    def forward(self, features: Tensor, pdfs: np.ndarray | None = None) -> Tensor:
        """Log-likelihoods [frames, pdfs] of features [frames, dim]; of every pdf by default."""
        self.check_dimension(features)
        if self.device.type != "cpu":
            return self.score_by_scatter(features, pdfs)
        values = np.ascontiguousarray(features.numpy(), np.float32)
        return torch.from_numpy(score_all(self._mixtures, values, pdfs))

    def on_demand(self, features: Tensor, columns: int) -> OnDemand | None:
        """For a search that asks for up to `columns` pdfs. Only a CPU scores them one by one."""
        self.check_dimension(features)
        if self.device.type != "cpu":
            return None
        values = np.ascontiguousarray(features.numpy(), np.float32)
        return score_on_demand(self._mixtures, values, columns)

    def check_dimension(self, features: Tensor) -> None:
        if features.shape[1] != self.dimension:
            raise ValueError(f"expected {self.dimension} dimensions, not {features.shape[1]}")

    def score_by_scatter(self, features: Tensor, pdfs: np.ndarray | None = None) -> Tensor:
        """`forward` in tensor operations alone, which run on any device."""
        pdfs = np.arange(self.num_pdfs) if pdfs is None else pdfs
        owners, gaussians = (to_device(a, self.device) for a in gather_rows(self.offsets, pdfs))
        values_per_frame, blocks = max(len(gaussians), 1) * self._values_per_score, []
        for block in features.split(_BLOCK_SCORES // values_per_frame + 1):
            scores = self.score_gaussians(gaussians, block)
            peaks = scores.new_full((len(pdfs), len(block)), -torch.inf)
            peaks.scatter_reduce_(0, owners[:, None].expand_as(scores), scores, "amax")
            sums = torch.zeros_like(peaks).index_add_(0, owners, (scores - peaks[owners]).exp_())
            blocks.append((sums.log_() + peaks).T)
        return torch.cat(blocks)


class DiagonalGmm(Gmm):
    """Mixtures whose covariances are diagonal, held in natural parameters.

    Attributes:
        natural: float32 [gaussians, 1 + 2 dim]. A row is [c, μ/σ², -1/(2σ²)], where c is the
            weighted log-likelihood of the zero vector. Its product with [1, x, x²] is that of x.
        is_reduced: Whether a CPU scores frames in bfloat16. Statistics never use that.
    """

    natural: Tensor

    def __init__(
        self, natural: Tensor, weights: Tensor, sizes: np.ndarray, is_reduced: bool = False
    ) -> None:
        super().__init__(weights, sizes)
        self.register_buffer("natural", natural)
        self.is_reduced = is_reduced

    @classmethod
    def from_moments(
        cls, weights: Tensor, means: Tensor, variances: Tensor, sizes: np.ndarray
    ) -> "DiagonalGmm":
        """From weights [gaussians], means and variances [gaussians, dim], and sizes [pdfs]."""
        weights, means, variances = weights.double(), means.double(), variances.double()
        linear = means / variances
        at_zero = (math.log(2 * math.pi) + variances.log() + means * linear).sum(1)
        constant = weights.log() - 0.5 * at_zero
        natural = torch.cat([constant[:, None], linear, -0.5 / variances], dim=1)
        return cls(natural.float(), weights.float(), sizes)

    @property
    def dimension(self) -> int:
        return self.natural.shape[1] // 2

    def describe(self) -> str:
        pooling = self.pooling()
        return "diagonal GMM" + (f", variances pooled {pooling}" if pooling else "")

    def pooling(self) -> str | None:
        quadratic = to_host(self.natural[:, 1 + self.dimension :])
        if self.num_gaussians > 1 and (quadratic == quadratic[0]).all():
            return "globally"
        firsts = np.repeat(self.offsets[:-1], self.sizes)
        if self.num_gaussians > self.num_pdfs and (quadratic == quadratic[firsts]).all():
            return "by state"
        return None

    def of_pdfs(self, pdfs: np.ndarray) -> "DiagonalGmm":
        rows = self._gaussians_of(pdfs)
        return DiagonalGmm(self.natural[rows], self.weights[rows], self.sizes[pdfs])

    def diagonal(self) -> "DiagonalGmm":
        return self

    def boosted(self, pdfs: np.ndarray, factor: float) -> "DiagonalGmm":
        natural = self.natural.clone()
        natural[:, 0] += self._bonuses(pdfs, factor)
        return DiagonalGmm(natural, self.weights, self.sizes)

    def score_gaussians(self, gaussians: Tensor, features: Tensor) -> Tensor:
        return product(self.natural[gaussians], expand(features).T)

    def moments(self) -> tuple[Tensor, Tensor, Tensor]:
        linear, quadratic = self.natural[:, 1:].double().chunk(2, dim=1)
        variances = -0.5 / quadratic
        return self.weights.double(), linear * variances, variances

    def with_means(self, means: Tensor) -> "DiagonalGmm":
        weights, _, variances = self.moments()
        return DiagonalGmm.from_moments(weights, means, variances, self.sizes)

    def trainable(self) -> "TrainableDiagonalGmm":
        from asrkit.gmm.trainable import TrainableDiagonalGmm  # which imports this module

        return TrainableDiagonalGmm._of(self)

    def in_bfloat16(self) -> "DiagonalGmm":
        return DiagonalGmm(self.natural, self.weights, self.sizes, is_reduced=True)

    def bfloat16_error(self) -> float:
        """Roughly how far that precision moves a typical log-likelihood."""
        _, means, variances = self.moments()
        return float((means * means / variances).norm(dim=1).median()) / 256

    @cached_property
    def _mixtures(self) -> Mixtures:
        return Mixtures.of(self.natural.numpy(), self.offsets, self.is_reduced)
