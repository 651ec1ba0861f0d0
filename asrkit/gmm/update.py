"""The maximum-likelihood update of a GMM.

Juang, Levinson and Sondhi, "Maximum likelihood estimation for multivariate mixture observations of
Markov chains", 1986.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_device, to_host
from asrkit.gmm.config import UpdateOptions
from asrkit.gmm.covariances import floor_covariances, mean_and_covariance, shrink_correlations
from asrkit.gmm.full import FullGmm, whitening_factors
from asrkit.gmm.model import DiagonalGmm, Gmm
from asrkit.gmm.statistics import FullGmmStats, GmmStats
from asrkit.kernels.ragged import rows_of

# Keeps a dimension that never varies, such as one of digital silence, from dividing by zero.
_ABSOLUTE_VARIANCE_FLOOR = 1e-8


class UpdateReport(NamedTuple):
    gain: float  # of the auxiliary function per frame, over the Gaussians that were kept
    floored: int  # variances, or directions of full covariances
    removed: int  # Gaussians


def mean_and_variance(moments: Tensor) -> tuple[Tensor, Tensor]:
    """From Σ γ [1, x, x²] along the last dimension. Both are zero where there is no data."""
    means, squares = (moments[..., 1:] / moments[..., :1].clamp(min=1e-30)).chunk(2, dim=-1)
    return means, squares - means * means


def variance_floor(moments: Tensor, share: float) -> Tensor:
    """[dim]: that share of the variance of all the data, from Σ γ [1, x, x²] of its parts."""
    mean, variance = mean_and_variance(moments.sum(0))
    # Far from zero, a tiny variance makes the terms of a score cancel beyond float32's reach.
    return (share * variance).maximum(1e-4 * mean * mean).clamp(min=_ABSOLUTE_VARIANCE_FLOOR)


def single_gaussians(moments: Tensor, options: UpdateOptions) -> DiagonalGmm:
    """One Gaussian for each row of moments. A row with little data gets that of all the data."""
    enough = moments[:, :1] >= options.min_occupancy
    means, variances = mean_and_variance(torch.where(enough, moments, moments.sum(0)))
    if options.pooling == "global" and enough.any():
        counts = moments[:, :1] * enough
        variances = ((counts * variances).sum(0) / counts.sum()).expand_as(means)
    variances = variances.maximum(variance_floor(moments, options.variance_floor))
    ones = np.ones(len(moments), np.int64)
    return DiagonalGmm.from_moments(to_device(ones, moments.device), means, variances, ones)


class _Kept(NamedTuple):
    """The Gaussians that survive an update."""

    gaussians: Tensor
    weights: Tensor  # the new ones
    sizes: np.ndarray
    has_enough: Tensor  # [kept, 1]: whether it has the frames to be estimated


def update_ml(model: Gmm, stats: GmmStats, options: UpdateOptions) -> tuple[Gmm, UpdateReport]:
    """Re-estimate weights, means and covariances. A pdf with too little data keeps a Gaussian.

    Full covariances stay full, and diagonal ones are pooled as the options say.
    """
    survivors = _survivors(model, to_host(stats.occupancies), options.min_occupancy)
    gaussians = to_device(survivors, model.device)
    occupancies, pdfs = stats.occupancies[gaussians], model.pdf_of_gaussians()[gaussians]
    counts = occupancies.clamp(min=1e-10)
    kept = _Kept(
        gaussians,
        counts / counts.new_zeros(model.num_pdfs).index_add_(0, pdfs, counts)[pdfs],
        np.bincount(rows_of(model.sizes)[survivors]),
        occupancies[:, None] >= max(options.min_occupancy, 1e-10),
    )
    if isinstance(model, FullGmm):
        assert isinstance(stats, FullGmmStats)
        updated, gain, floored = _update_full(model, stats, kept, options)
    else:
        updated, gain, floored = _update_diagonal(model.diagonal(), stats, kept, options)
    gain = gain / stats.occupancies.sum().clamp(min=1e-10)
    return updated, UpdateReport(float(gain), int(floored), model.num_gaussians - len(survivors))


def _update_diagonal(
    model: DiagonalGmm, stats: GmmStats, kept: _Kept, options: UpdateOptions
) -> tuple[Gmm, Tensor, Tensor]:
    """The new model, the total gain, and the number of variances floored."""
    _, old_means, old_variances = (each[kept.gaussians] for each in model.moments())
    moments, pdfs = stats.moments[kept.gaussians], model.pdf_of_gaussians()[kept.gaussians]
    counts, enough = moments[:, :1], kept.has_enough
    centres, variances = mean_and_variance(moments)
    means = torch.where(enough, centres, old_means)
    if options.variance_prior > 0:
        of_pdf = mean_and_variance(model.sum_by_pdf(stats.moments))[1][pdfs]
        variances = variances.lerp(of_pdf, 1 / (1 + counts / options.variance_prior))
    if options.pooling is not None:
        pools = pdfs if options.pooling == "state" else torch.zeros_like(pdfs)
        scatter = torch.cat([counts, counts * (variances + (centres - means).square())], dim=1)
        sums = torch.zeros_like(scatter).index_add_(0, pools, scatter)[pools]
        variances = sums[:, 1:] / sums[:, :1].clamp(min=1e-30)
        enough = sums[:, :1] >= max(options.min_occupancy, 1e-10)
    floor = variance_floor(stats.moments, options.variance_floor)
    floored = ((variances < floor) & enough).sum()
    variances = torch.where(enough, variances.maximum(floor), old_variances)
    updated = DiagonalGmm.from_moments(kept.weights, means, variances, kept.sizes)
    change = updated.natural.double() - model.natural[kept.gaussians].double()
    return updated, (change * moments).sum(), floored


def _update_full(
    model: FullGmm, stats: FullGmmStats, kept: _Kept, options: UpdateOptions
) -> tuple[Gmm, Tensor, Tensor]:
    gaussians, enough = kept.gaussians, kept.has_enough
    counts = stats.occupancies[gaussians].clamp(min=1e-30)
    centres, scatters = mean_and_covariance(stats.moments[gaussians], stats.products[gaussians])
    covariances = scatters
    if options.variance_prior > 0:
        sums = model.sum_by_pdf(stats.moments), model.sum_by_pdf(stats.products)
        of_pdf = mean_and_covariance(*sums)[1][model.pdf_of_gaussians()[gaussians]]
        share = 1 / (1 + counts / options.variance_prior)
        covariances = covariances.lerp(of_pdf, share[:, None, None])
    covariances, floored = floor_covariances(
        shrink_correlations(covariances, counts, options.diagonal_prior),
        variance_floor(stats.moments, options.variance_floor),
    )
    means, factors = model.means[gaussians].double(), model.factors[gaussians].double()
    updated = FullGmm(
        kept.weights,
        torch.where(enough, centres, means),
        torch.where(enough[:, None], whitening_factors(covariances), factors),
        kept.sizes,
    )

    def mean_scores(peaks: Tensor, means: Tensor, factors: Tensor) -> Tensor:
        misses = (factors @ (centres - means)[:, :, None]).square()
        return peaks - 0.5 * ((factors @ scatters * factors).sum((1, 2)) + misses.sum((1, 2)))

    before = mean_scores(model.peaks[gaussians], means, factors)
    after = mean_scores(updated.peaks, updated.means.double(), updated.factors.double())
    return updated, (counts * (after - before)).sum(), (floored * enough[:, 0]).sum()


def _survivors(model: Gmm, occupancies: np.ndarray, min_occupancy: float) -> np.ndarray:
    keep = occupancies >= min_occupancy
    heaviest_first = np.lexsort((-occupancies, rows_of(model.sizes)))
    keep[heaviest_first[model.offsets[:-1]]] = True
    return np.flatnonzero(keep)
