"""Full covariances from their statistics, kept sound where the frames are few or degenerate."""

import torch
from torch import Tensor

# The least spread in any direction, as a share of a Gaussian's own variances. Below it, a
# direction would hold little but float32's rounding.
_RELATIVE_FLOOR = 1e-6


def mean_and_covariance(moments: Tensor, products: Tensor) -> tuple[Tensor, Tensor]:
    """From Σ γ [1, x, ...] and Σ γ x xᵀ of each Gaussian. Both are zero where there is no data."""
    counts = moments[:, :1].clamp(min=1e-30)
    means = moments[:, 1 : 1 + products.shape[1]] / counts
    return means, products / counts[:, None] - means[:, :, None] * means[:, None]


def shrink_correlations(covariances: Tensor, occupancies: Tensor, prior: float) -> Tensor:
    """Scale all but the diagonals by n / (n + prior), for a Gaussian with n frames."""
    diagonals = torch.diag_embed(covariances.diagonal(dim1=1, dim2=2))
    return diagonals.lerp(covariances, (occupancies / (occupancies + prior))[:, None, None])


def floor_covariances(covariances: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    """The likeliest covariances that exceed the diagonal one `floor` [dim] in every direction.

    Also gives the number of directions that were raised in each.
    """
    roots = floor.maximum(_RELATIVE_FLOOR * covariances.diagonal(dim1=1, dim2=2)).sqrt()
    units = roots[:, :, None] * roots[:, None]
    scaled = covariances / units
    identity = torch.diag_embed(torch.ones_like(floor))
    # Few need the eigenvectors, which cost far more than this test.
    low = torch.linalg.cholesky_ex(scaled - identity).info.nonzero()[:, 0]
    spreads, axes = torch.linalg.eigh(scaled[low])
    raised = (axes * spreads.clamp(min=1)[:, None]) @ axes.mT * units[low]
    counts = low.new_zeros(len(scaled)).index_copy(0, low, (spreads < 1).sum(1))
    return covariances.index_copy(0, low, raised), counts
