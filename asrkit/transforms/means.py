"""Adapting a model's means: by MLLR with regression classes, and by MAP.

Leggetter and Woodland, "Maximum likelihood linear regression for speaker adaptation of continuous
density hidden Markov models", 1995. Gauvain and Lee, "Maximum a posteriori estimation for
multivariate Gaussian mixture observations of Markov chains", 1994.

Both start from `gaussian_sums`: Σ γ [1, x] for each Gaussian.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_device, to_host
from asrkit.gmm.model import Gmm
from asrkit.transforms.fmllr import (
    FULL,
    NONE,
    OFFSET,
    FmllrOptions,
    FmllrStats,
    apply_transforms,
    identity_transforms,
    scale_and_offset,
)
from asrkit.transforms.regression_tree import RegressionTree

# Spread over the model's own means. It keeps Gaussians that were not heard from being flung away.
_PRIOR_FRAMES = 1000.0


class MeansEstimate(NamedTuple):
    model: Gmm
    form: int  # of the weakest transform: an index into FORMS
    classes: int
    gain: float  # in log-likelihood, summed over all frames


def estimate_mllr(
    model: Gmm, sums: Tensor, tree: RegressionTree, class_frames: float, options: FmllrOptions
) -> MeansEstimate:
    """μ -> A μ + b for each class. Too little speech for one matrix gives offsets, or nothing."""
    frames = float(sums[:, 0].sum())
    if frames < options.frames_for(OFFSET):
        return MeansEstimate(model, NONE, 0, 0.0)
    is_full = options.form == "full" and frames >= options.frames_for(FULL)
    weights, means, variances = model.moments()
    leaves = np.repeat(tree.leaves, model.sizes)
    order = to_device(np.argsort(leaves, kind="stable"), model.device)
    prior = weights[:, None] * (_PRIOR_FRAMES / model.num_pdfs if is_full else 0.0)
    # With the means in the place of the features, these are fMLLR's statistics.
    linear, precisions = sums[:, 1:] + prior * means, sums[:, :1] + prior
    targets = torch.cat([sums[:, :1], linear / variances, precisions / variances], dim=1)
    sizes = np.bincount(leaves, minlength=len(tree.parents))
    by_node = FmllrStats.gather(means[order].float(), targets[order].float(), sizes)
    stats, classes = tree.pooled(by_node, max(class_frames, 1))
    transforms = _regressions(stats) if is_full else scale_and_offset(stats, scale=False)

    classes = np.repeat(classes, model.sizes)
    order = to_device(np.argsort(classes, kind="stable"), model.device)
    moved = torch.empty_like(means)
    moved[order] = apply_transforms(means[order], transforms, np.bincount(classes))
    gain = _gain(sums, means, moved, variances)
    return MeansEstimate(
        model.with_means(moved), FULL if is_full else OFFSET, len(transforms), gain
    )


def estimate_map(model: Gmm, sums: Tensor, prior_frames: float) -> MeansEstimate:
    """Each mean moves towards its own frames, as if it stood for `prior_frames` of them."""
    _, means, variances = model.moments()
    moved = (sums[:, 1:] + prior_frames * means) / (sums[:, :1] + prior_frames)
    heard = int(np.count_nonzero(to_host(sums[:, 0]) >= 1))
    return MeansEstimate(model.with_means(moved), FULL, heard, _gain(sums, means, moved, variances))


def _regressions(stats: FmllrStats) -> Tensor:
    """Solved for the change, so that a direction in which the means do not vary stays as it is."""
    classes, dimension, _ = stats.linear.shape
    identity = identity_transforms(classes, dimension, stats.linear.device).double()
    ridge = torch.diag_embed(1e-5 * stats.quadratic.diagonal(dim1=2, dim2=3) + 1e-10)
    residuals = stats.linear[..., None] - stats.quadratic @ identity[..., None]
    return identity + torch.linalg.solve(stats.quadratic + ridge, residuals)[..., 0]


def _gain(sums: Tensor, old: Tensor, new: Tensor, variances: Tensor) -> float:
    return float(((new - old) * (sums[:, 1:] - sums[:, :1] * (new + old) / 2) / variances).sum())
