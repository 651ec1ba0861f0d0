"""The maximum-likelihood update of a diagonal GMM."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_device, to_host
from asrkit.gmm.model import DiagonalGmm, Gmm
from asrkit.gmm.statistics import GmmStats
from asrkit.ragged import rows_of

# Keeps a dimension that never varies, such as one of digital silence, from dividing by zero.
_ABSOLUTE_VARIANCE_FLOOR = 1e-8


class UpdateOptions(NamedTuple):
    min_occupancy: float = 10.0  # a Gaussian with fewer frames is removed, unless it is the last
    variance_floor: float = 0.001  # as a share of the variance of all the data
    variance_prior: float = 0.0  # frames' worth of its pdf's variance that a Gaussian is given


class UpdateReport(NamedTuple):
    gain: float  # of the auxiliary function per frame, over the Gaussians that were kept
    floored: int  # variances
    removed: int  # Gaussians


def mean_and_variance(moments: Tensor) -> tuple[Tensor, Tensor]:
    """From Σ γ [1, x, x²] along the last dimension. Both are zero where there is no data."""
    means, squares = (moments[..., 1:] / moments[..., :1].clamp(min=1e-30)).chunk(2, dim=-1)
    return means, squares - means * means


def variance_floor(moments: Tensor, share: float) -> Tensor:
    mean, variance = mean_and_variance(moments.sum(0))
    # Far from zero, a tiny variance makes the terms of a score cancel beyond float32's reach.
    return (share * variance).maximum(1e-4 * mean * mean).clamp(min=_ABSOLUTE_VARIANCE_FLOOR)


def single_gaussians(moments: Tensor, options: UpdateOptions) -> DiagonalGmm:
    """One Gaussian for each row of moments. A row with little data gets that of all the data."""
    enough = moments[:, :1] >= options.min_occupancy
    means, variances = mean_and_variance(torch.where(enough, moments, moments.sum(0)))
    variances = variances.maximum(variance_floor(moments, options.variance_floor))
    ones = np.ones(len(moments), np.int64)
    return DiagonalGmm.from_moments(to_device(ones, moments.device), means, variances, ones)


def update_ml(model: Gmm, stats: GmmStats, options: UpdateOptions) -> tuple[Gmm, UpdateReport]:
    """Re-estimate weights, means and variances. A pdf with too little data keeps a Gaussian."""
    _, old_means, old_variances = model.moments()
    pdfs, occupancies = model.pdf_of_gaussians(), stats.occupancies[:, None]
    means, variances = mean_and_variance(stats.moments)
    if options.variance_prior > 0:
        pooled = mean_and_variance(model.sum_by_pdf(stats.moments))[1][pdfs]
        variances = variances.lerp(pooled, 1 / (1 + occupancies / options.variance_prior))
    floor = variance_floor(stats.moments, options.variance_floor)
    enough = occupancies >= max(options.min_occupancy, 1e-10)
    floored = ((variances < floor) & enough).sum()
    means = torch.where(enough, means, old_means)
    variances = torch.where(enough, variances.maximum(floor), old_variances)

    survivors = _survivors(model, to_host(stats.occupancies), options.min_occupancy)
    kept = to_device(survivors, model.device)
    counts = stats.occupancies[kept].clamp(min=1e-10)
    weights = (
        counts / counts.new_zeros(model.num_pdfs).index_add_(0, pdfs[kept], counts)[pdfs[kept]]
    )
    sizes = np.bincount(rows_of(model.sizes)[survivors])
    updated = DiagonalGmm.from_moments(weights, means[kept], variances[kept], sizes)
    change = updated.natural.double() - model.natural[kept].double()
    gain = (change * stats.moments[kept]).sum() / occupancies.sum().clamp(min=1e-10)
    return updated, UpdateReport(float(gain), int(floored), model.num_gaussians - len(survivors))


def _survivors(model: Gmm, occupancies: np.ndarray, min_occupancy: float) -> np.ndarray:
    keep = occupancies >= min_occupancy
    heaviest_first = np.lexsort((-occupancies, rows_of(model.sizes)))
    keep[heaviest_first[model.offsets[:-1]]] = True
    return np.flatnonzero(keep)
