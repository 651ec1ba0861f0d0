"""Sums of many symmetric matrices as single products, and solving with badly conditioned ones."""

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_device

# A direction with less curvature than this, as a share of its dimensions', is not determined.
_RIDGE = 1e-5


def _upper(size: int, device: torch.device) -> Tensor:
    return to_device(np.stack(np.triu_indices(size)), device)


def squares(vectors: Tensor) -> Tensor:
    """[n, size] -> the upper triangle of each v vᵀ, as [n, size (size + 1) / 2]."""
    (rows, columns), values = _upper(vectors.shape[1], vectors.device), vectors.T.contiguous()
    return values.index_select(0, rows).mul_(values.index_select(0, columns)).T


def triangles(matrices: Tensor) -> Tensor:
    rows, columns = _upper(matrices.shape[1], matrices.device)
    return matrices[:, rows, columns]


def from_triangles(values: Tensor, size: int) -> Tensor:
    places = np.zeros((size, size), np.int64)
    places[np.triu_indices(size)] = np.arange(values.shape[1])
    index = to_device(np.maximum(places, places.T).ravel(), values.device)
    return values.index_select(1, index).view(len(values), size, size)


def form_coefficients(matrices: Tensor) -> Tensor:
    """Rows whose product with `squares` of v is vᵀ A v."""
    return triangles(2 * matrices - torch.diag_embed(matrices.diagonal(dim1=1, dim2=2)))


def weighted_squares(weights: Tensor, vectors: Tensor) -> Tensor:
    """[n, rows] and [n, size] -> [rows, size, size] of Σ weight v vᵀ."""
    return from_triangles(weights.T @ squares(vectors), vectors.shape[1])


def newton_steps(curvatures: Tensor, gradients: Tensor) -> Tensor:
    """Each H⁻¹ G for H [n, size, size] and G [n, size, columns].

    H is only ever raised, so a step cannot lower the quadratic that the two describe.
    """
    floor = _RIDGE * curvatures.diagonal(dim1=1, dim2=2) + 1e-10
    return torch.cholesky_solve(gradients, torch.linalg.cholesky(curvatures + floor.diag_embed()))


def count_ill_conditioned(curvatures: Tensor) -> int:
    """Those in which the floor of `newton_steps` decides a direction that is in use."""
    diagonals = curvatures.diagonal(dim1=1, dim2=2)
    floor = torch.where(diagonals > 0, _RIDGE * diagonals, -1.0)
    return int((torch.linalg.cholesky_ex(curvatures - floor.diag_embed()).info > 0).sum())
