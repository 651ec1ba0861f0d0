"""Gaussian mixtures that learn by gradients: the public twins of the models that decode.

They hold logits, log variances and factors with a log diagonal, so any step leaves a valid model.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.devices import product, to_device
from asrkit.errors import AsrkitError, require
from asrkit.gmm.full import FullGmm, covariances_of, whitening_factors
from asrkit.gmm.model import DiagonalGmm, Gmm, expand
from asrkit.gmm.tiles import LOG_POSTERIOR_FLOOR
from asrkit.kernels.ragged import group_rows, rows_of
from asrkit.public import check_counts, check_precision, checked_input, public_as

Twin = TypeVar("Twin", bound="TrainableGmm")
Sizes = Sequence[int] | np.ndarray
BlockScorer = Callable[..., Tensor]

_LOG_TWO_PI = math.log(2 * math.pi)
_LEAST_WEIGHT = 1e-37  # which float32 holds, so that every logarithm is finite
_CPU_BLOCK, _ACCELERATOR_BLOCK = 1 << 22, 1 << 26  # values in one tensor of a block
_BLOCK_FRAMES = 512  # at least, where there are as many, so that products are not thin


class TrainableGmm(nn.Module, ABC):
    """One mixture for each pdf, their Gaussians end to end.

    Attributes:
        logits: [gaussians], whose softmax within each pdf is its weights.
        means: [gaussians, dim]
    """

    logits: nn.Parameter
    means: nn.Parameter
    # [pdfs], added to their scores and never trained. It is zero but in the twin of a model whose
    # mixtures do not integrate to one, as when it was boosted or stored in 16 bits.
    _log_totals: Tensor

    def __init__(self, dimension: int, num_pdfs: int, components: int | Sizes = 1) -> None:
        """Equal weights, unit variances and standard normal means.

        `components` is the number of Gaussians of every pdf, or a list of them.
        """
        super().__init__()
        check_counts(1, dimension=dimension, num_pdfs=num_pdfs)
        self._sizes = checked_sizes("components", components, num_pdfs)
        gaussians = int(self._sizes.sum())
        self.logits = nn.Parameter(torch.zeros(gaussians))
        self.means = nn.Parameter(torch.randn(gaussians, dimension))
        self.register_buffer("_log_totals", torch.zeros(num_pdfs))

    @classmethod
    def _without_spreads(cls: type[Twin], weights: Tensor, means: Tensor, sizes: Sizes) -> Twin:
        """A model whose variances are yet to be set. It draws no random numbers."""
        model = cls.__new__(cls)
        nn.Module.__init__(model)
        model._sizes = np.array(sizes, np.int64)
        model.logits = as_parameter(logits_of(weights))
        model.means = as_parameter(means)
        model.register_buffer("_log_totals", means.new_zeros(len(sizes)))
        return model

    @torch.no_grad()
    def _weigh_exactly(self, log_weights: Tensor) -> None:
        """Take weights [gaussians] that need not sum to one."""
        self.logits.copy_(log_weights.clamp(min=math.log(_LEAST_WEIGHT)))
        self._log_totals.copy_(logsumexp_by_pdf(self.logits[:, None], self._sizes)[:, 0])

    def _bonuses(self) -> Tensor:
        """[gaussians], the log total of each one's pdf."""
        owners = to_device(rows_of(self._sizes), self.means.device)
        return self._log_totals.index_select(0, owners)

    def _log_weights(self) -> Tensor:
        return log_softmax_by_pdf(self.logits, self._sizes) + self._bonuses()

    @property
    def dimension(self) -> int:
        return self.means.shape[1]

    @property
    def num_pdfs(self) -> int:
        return len(self._sizes)

    @property
    def components(self) -> list[int]:
        """The number of Gaussians of each pdf."""
        return self._sizes.tolist()

    @property
    def weights(self) -> Tensor:
        """[gaussians], summing to one within each pdf."""
        return log_softmax_by_pdf(self.logits, self._sizes).exp()

    @abstractmethod
    def frozen(self) -> Gmm:
        """A float32 copy without gradients, of the kind that decodes."""

    @abstractmethod
    def _tables(self) -> list[Tensor]:
        """What `_score_gaussians` needs, each with a row for every Gaussian."""

    @staticmethod
    @abstractmethod
    def _score_gaussians(tables: Sequence[Tensor], frames: Tensor) -> Tensor:
        """Weighted log-likelihoods [gaussians, frames]."""

    @property
    def _values_per_score(self) -> int:
        return 1

    def forward(self, features: Tensor) -> Tensor:
        """Log-likelihoods [..., pdfs] of features [..., dim]."""
        check_precision(self.means.dtype)
        features = checked_input("features", features, "...", self.dimension, like=self.means)
        frames = features.reshape(-1, self.dimension)
        scores = block_values(frames.device) // self._values_per_score  # in a block
        if len(frames) * len(self.means) <= scores:
            whole = self._score_pdfs(self._sizes, slice(None), frames, *self._tables())
            return whole.contiguous().view(*features.shape[:-1], self.num_pdfs)
        gaussians = max(scores // min(len(frames), _BLOCK_FRAMES), 1)
        runs = [self._sizes[pdfs] for pdfs in group_rows(self._sizes, gaussians)]
        counts = [int(sizes.sum()) for sizes in runs]
        tables = zip(*(table.split(counts) for table in self._tables()), strict=True)
        columns = [
            in_blocks(partial(self._score_pdfs, sizes), scores // count + 1, frames, *own)
            for sizes, count, own in zip(runs, counts, tables, strict=True)
        ]
        return torch.cat(columns, dim=1).reshape(*features.shape[:-1], self.num_pdfs)

    def _score_pdfs(self, sizes: np.ndarray, _: slice, frames: Tensor, *tables: Tensor) -> Tensor:
        return logsumexp_by_pdf(self._score_gaussians(tables, frames), sizes).T

    def extra_repr(self) -> str:
        return f"dimension={self.dimension}, num_pdfs={self.num_pdfs}, gaussians={len(self.means)}"


@public_as("DiagonalGmm")
class TrainableDiagonalGmm(TrainableGmm):
    """A mixture of Gaussians with diagonal covariances for each pdf.

    Its parameters are `logits` [gaussians], and `means` and `log_variances` [gaussians, dim].
    """

    log_variances: nn.Parameter

    def __init__(self, dimension: int, num_pdfs: int, components: int | Sizes = 1) -> None:
        super().__init__(dimension, num_pdfs, components)
        self.log_variances = nn.Parameter(torch.zeros_like(self.means))

    @classmethod
    def from_moments(
        cls, weights: Tensor, means: Tensor, variances: Tensor, components: Sizes | None = None
    ) -> "TrainableDiagonalGmm":
        """From weights [pdfs, components], and means and variances [pdfs, components, dim].

        With the number of `components` of each pdf, the two first dimensions are one [gaussians].
        """
        weights, flat_means, sizes = _checked_mixtures(weights, means, components)
        variances = checked_input("variances", variances, *means.shape, like=means)
        is_valid = (variances > 0) & variances.isfinite()
        require(is_valid.all(), "the variances must all be finite and more than 0.")
        model = cls._without_spreads(weights, flat_means, sizes)
        model.log_variances = as_parameter(variances.log().flatten(0, -2))
        return model

    @classmethod
    def _of(cls, frozen: DiagonalGmm) -> "TrainableDiagonalGmm":
        weights, means, variances = frozen.moments()
        model = cls._without_spreads(weights.float(), means.float(), frozen.sizes)
        model.log_variances = as_parameter(variances.log().float())
        at_zero = (_LOG_TWO_PI + variances.log() + means * means / variances).sum(1)
        model._weigh_exactly(frozen.natural[:, 0] + 0.5 * at_zero)
        return model

    @property
    def variances(self) -> Tensor:
        """[gaussians, dim]"""
        return self.log_variances.exp()

    @torch.no_grad()
    def frozen(self) -> DiagonalGmm:
        weights = frozen_weights(self.logits, self._sizes)
        variances = self.log_variances.double().exp()
        model = DiagonalGmm.from_moments(weights, self.means, variances, self._sizes)
        model.natural[:, 0] += self._bonuses()
        return model

    def _tables(self) -> list[Tensor]:
        """The natural parameters of `DiagonalGmm`."""
        precisions = (-self.log_variances).exp()
        linear = self.means * precisions
        at_zero = (_LOG_TWO_PI + self.log_variances + self.means * linear).sum(1)
        constant = self._log_weights() - 0.5 * at_zero
        return [torch.cat([constant[:, None], linear, -0.5 * precisions], dim=1)]

    @staticmethod
    def _score_gaussians(tables: Sequence[Tensor], frames: Tensor) -> Tensor:
        return product(tables[0], expand(frames).T)


@public_as("FullGmm")
class TrainableFullGmm(TrainableGmm):
    """A mixture of Gaussians with full covariances for each pdf.

    Its parameters are `logits` [gaussians], `means` [gaussians, dim], and those of `whitening`.
    """

    whitening: "Whitening"

    def __init__(self, dimension: int, num_pdfs: int, components: int | Sizes = 1) -> None:
        super().__init__(dimension, num_pdfs, components)
        self.whitening = Whitening(torch.diag_embed(torch.ones_like(self.means)))

    @classmethod
    def from_moments(
        cls, weights: Tensor, means: Tensor, covariances: Tensor, components: Sizes | None = None
    ) -> "TrainableFullGmm":
        """As for diagonal mixtures, with covariances [pdfs, components, dim, dim]."""
        weights, flat_means, sizes = _checked_mixtures(weights, means, components)
        shape = *means.shape, means.shape[-1]
        covariances = checked_input("covariances", covariances, *shape, like=means).flatten(0, -3)
        skews = (covariances - covariances.mT).abs().amax((1, 2))
        is_symmetric = skews <= 1e-4 * covariances.amax((1, 2))
        is_valid = is_symmetric & (torch.linalg.cholesky_ex(covariances.double()).info == 0)
        require(is_valid.all(), "the covariances must all be symmetric and positive definite.")
        model = cls._without_spreads(weights, flat_means, sizes)
        model.whitening = Whitening(whitening_factors(covariances).to(means.dtype))
        return model

    @classmethod
    def _of(cls, frozen: FullGmm) -> "TrainableFullGmm":
        model = cls._without_spreads(frozen.weights, frozen.means, frozen.sizes)
        model.whitening = Whitening(frozen.factors)
        model._weigh_exactly(frozen.peaks - model.whitening.log_peaks())
        return model

    @property
    def covariances(self) -> Tensor:
        """[gaussians, dim, dim]"""
        return self.whitening.covariances()

    @property
    def variances(self) -> Tensor:
        """[gaussians, dim], the diagonals of the covariances."""
        return self.covariances.diagonal(dim1=1, dim2=2)

    @torch.no_grad()
    def frozen(self) -> FullGmm:
        weights = frozen_weights(self.logits, self._sizes)
        model = FullGmm(weights, self.means.clone(), self.whitening(), self._sizes)
        model.peaks += self._bonuses()
        return model

    def _tables(self) -> list[Tensor]:
        return [self._log_weights() + self.whitening.log_peaks(), self.means, self.whitening()]

    @staticmethod
    def _score_gaussians(tables: Sequence[Tensor], frames: Tensor) -> Tensor:
        peaks, means, factors = tables
        whitened = product(factors.flatten(0, 1), frames.T).view(*means.shape, len(frames))
        whitened = whitened - product(factors, means[:, :, None])
        return peaks[:, None] - 0.5 * whitened.square().sum(1)

    @property
    def _values_per_score(self) -> int:
        return self.dimension


class Whitening(nn.Module):
    """Lower triangular factors W = L diag(s), of which each WᵀW is a Gaussian's precision.

    Attributes:
        log_scales: log s [gaussians, dim].
        lower: [gaussians, dim (dim - 1) / 2], what L has below its diagonal of ones, row by row.
            It does not depend on the scale of the features.
    """

    def __init__(self, factors: Tensor) -> None:
        super().__init__()
        scales = factors.diagonal(dim1=1, dim2=2)
        self.log_scales = as_parameter(scales.log())
        unit = (factors / scales[:, None]).flatten(1)
        self.lower = as_parameter(unit.index_select(1, self._places_below()))

    def forward(self) -> Tensor:
        """The factors [gaussians, dim, dim]."""
        scales = self.log_scales.exp()
        identity = torch.diag_embed(torch.ones_like(scales))
        unit = identity.flatten(1).index_copy(1, self._places_below(), self.lower)
        return unit.view_as(identity) * scales[:, None]

    def covariances(self) -> Tensor:
        return covariances_of(self().double()).to(self.log_scales.dtype)

    def log_peaks(self) -> Tensor:
        """[gaussians], the log density of each at its mean."""
        return (self.log_scales - 0.5 * _LOG_TWO_PI).sum(1)

    def _places_below(self) -> Tensor:
        below = np.tri(self.log_scales.shape[1], k=-1)
        return to_device(np.flatnonzero(below), self.log_scales.device)


def logsumexp_by_pdf(scores: Tensor, sizes: np.ndarray) -> Tensor:
    """[rows, frames] -> [pdfs, frames], where the pdfs have `sizes` rows in turn."""
    owners = to_device(rows_of(sizes), scores.device)
    peaks = scores.new_full((len(sizes), scores.shape[1]), -torch.inf)
    peaks.scatter_reduce_(0, owners[:, None].expand_as(scores), scores.detach(), "amax")
    shares = (scores - peaks.index_select(0, owners)).clamp(min=LOG_POSTERIOR_FLOOR).exp()
    return torch.zeros_like(peaks).index_add_(0, owners, shares).log() + peaks


def log_softmax_by_pdf(logits: Tensor, sizes: np.ndarray) -> Tensor:
    totals = logsumexp_by_pdf(logits[:, None], sizes)[:, 0]
    return logits - totals.index_select(0, to_device(rows_of(sizes), logits.device))


def logits_of(weights: Tensor) -> Tensor:
    return weights.clamp(min=_LEAST_WEIGHT).log()


def frozen_weights(logits: Tensor, sizes: np.ndarray) -> Tensor:
    """float64 weights, of which none is zero in float32."""
    return log_softmax_by_pdf(logits.double(), sizes).exp().clamp(min=_LEAST_WEIGHT)


def as_parameter(values: Tensor) -> nn.Parameter:
    """A parameter with memory of its own."""
    return nn.Parameter(values.detach().clone(memory_format=torch.contiguous_format))


def block_values(device: torch.device) -> int:
    return _CPU_BLOCK if device.type == "cpu" else _ACCELERATOR_BLOCK


def in_blocks(score: BlockScorer, step: int, frames: Tensor, *tables: Tensor) -> Tensor:
    """[frames, pdfs], from `score(rows, frames[rows], *tables)` for each `step` rows.

    Only the arguments are kept for the backward pass, which scores each block again.
    There must be at least one frame.
    """
    return _InBlocks.apply(score, step, frames, *tables)


class _InBlocks(torch.autograd.Function):
    """Unlike torch's `checkpoint`, it keeps nothing of a block, which would fragment the heap."""

    @staticmethod
    def forward(
        context: Any, score: BlockScorer, step: int, frames: Tensor, *tables: Tensor
    ) -> Tensor:
        context.score = score
        context.blocks = [slice(start, start + step) for start in range(0, len(frames), step)]
        context.save_for_backward(frames, *tables)
        for rows in context.blocks:
            block = score(rows, frames[rows], *tables)
            if not rows.start:
                scores = block.new_empty((len(frames), block.shape[1]))
            scores[rows] = block
        return scores

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        with torch.enable_grad():  # aliases, since one table may be a function of another
            frames, *tables = inputs = [each.view_as(each) for each in context.saved_tensors]
        sums = {i: torch.zeros_like(each) for i, each in enumerate(inputs) if each.requires_grad}
        wanted, is_followed = [inputs[i] for i in sums], torch.is_grad_enabled()
        for rows in context.blocks:
            with torch.enable_grad():
                block = context.score(rows, frames[rows], *tables)
            parts = torch.autograd.grad(block, wanted, gradient[rows], create_graph=is_followed)
            for total, part in zip(sums.values(), parts, strict=True):
                total += part
        return None, None, *map(sums.get, range(len(inputs)))


def checked_sizes(name: str, counts: int | Sizes, num_pdfs: int | None) -> np.ndarray:
    """[pdfs], from one count for them all or one for each."""
    sizes = np.full(num_pdfs or 1, counts) if isinstance(counts, Integral) else np.asarray(counts)
    if not (sizes.shape == (num_pdfs or sizes.size,) and sizes.dtype.kind in "iu"):
        raise AsrkitError(f"{name} must be a whole number, or a list with one for each pdf.")
    check_counts(1, **{name: int(sizes.min())})
    return sizes.astype(np.int64)


def _checked_mixtures(
    weights: Tensor, means: Tensor, components: Sizes | None
) -> tuple[Tensor, Tensor, np.ndarray]:
    """Weights [gaussians], means [gaussians, dim] and sizes [pdfs]."""
    if components is None:
        checked_input("means", means, "pdfs", "components", "dim", like=None)
        sizes = np.full(len(means), means.shape[1])
    else:
        sizes = checked_sizes("components", components, None)
        checked_input("means", means, int(sizes.sum()), "dim", like=None)
    require(means.numel() and means.isfinite().all(), "the means must be finite, and not empty.")
    weights = checked_input("weights", weights, *means.shape[:-1], like=means).flatten()
    owners = to_device(rows_of(sizes), weights.device)
    totals = weights.new_zeros(len(sizes)).index_add(0, owners, weights)
    require(
        (weights >= 0).all() and ((totals > 0) & totals.isfinite()).all(),
        "the weights must be finite and 0 or more, and each pdf must have one above 0.",
    )
    return weights, means.flatten(0, -2), sizes
