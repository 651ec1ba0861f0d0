"""What MLLT and fMLLR share: one quadratic form for each row of the transform, and its optimum.

Both maximise  count × log|det A| + Σ_i (w_i · k_i - w_i G_i w_iᵀ / 2)  over the rows w_i of
W = [A b], one row at a time. See Gales, "Maximum likelihood linear transformations for HMM-based
speech recognition", 1998, appendix B.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from asrkit.devices import block_size, product
from asrkit.kernels.parallel import ordered_map
from asrkit.transforms import cpu_rows

_BLOCK_FRAMES, _BLOCK_PRODUCTS = 16384, 4096  # that a GPU holds at once
_TASK_FRAMES = 8192  # given to a thread at once


def weighted_scatters(values: Tensor, weights: Tensor) -> Tensor:
    """float64 [rows, dim, dim] of Σ_t weights[t, row] x_t x_tᵀ, for values x [frames, dim].

    Products x_i x_j are laid out by their distance (j - i) mod dim. By symmetry half of those
    distances suffice.
    """
    if values.is_cpu:
        sums = torch.from_numpy(cpu_rows.sums_by_distance(values.numpy(), weights.numpy()))
    else:
        sums = _sums_by_distance(values, weights)
    dimension = values.shape[1]
    index = torch.arange(dimension, device=values.device)
    distance = (index - index[:, None]) % dimension
    position = distance * dimension + index[:, None]
    return sums.flatten(1)[:, torch.where(distance < sums.shape[1], position, position.T)]


def _sums_by_distance(values: Tensor, weights: Tensor) -> Tensor:
    """[rows, distances, dim]. Each distance is a plain slice of x written twice."""
    dimension = values.shape[1]
    distances, at_once = dimension // 2 + 1, max(_BLOCK_PRODUCTS // dimension, 1)
    sums = values.new_zeros((distances * dimension, weights.shape[1]), dtype=torch.float64)
    for block, own in zip(values.split(_BLOCK_FRAMES), weights.split(_BLOCK_FRAMES), strict=True):
        twice = torch.cat([block.T, block.T]).contiguous()
        shifted = twice.unfold(0, dimension, 1)[:distances].transpose(1, 2)
        for some, theirs in zip(
            shifted.split(at_once), sums.split(at_once * dimension), strict=True
        ):
            theirs += product((some * twice[:dimension]).flatten(0, 1), own)
    return sums.T.reshape(-1, distances, dimension)


def scatters_in_blocks(values: Tensor, weights: Tensor) -> Iterator[Tensor]:
    """Terms that sum to the `weighted_scatters`, computed on the run's threads."""
    step = block_size(_TASK_FRAMES, values.device)
    blocks = zip(values.split(step), weights.split(step), strict=True)
    return ordered_map(lambda block: weighted_scatters(*block), blocks)


def objective(transforms: Tensor, counts: Tensor, linear: Tensor, quadratic: Tensor) -> Tensor:
    """[batch], for W and k [batch, rows, columns] and G [batch, rows, columns, columns]."""
    log_determinants = torch.linalg.slogdet(transforms[:, :, : transforms.shape[1]])[1]
    return counts * log_determinants + quadratic_fit(transforms, linear, quadratic)


def quadratic_fit(transforms: Tensor, linear: Tensor, quadratic: Tensor) -> Tensor:
    """The `objective` without its determinant."""
    curved = (quadratic @ transforms[..., None])[..., 0]
    return (transforms * (linear - 0.5 * curved)).sum((1, 2))


def optimise_rows(
    transforms: Tensor, counts: Tensor, linear: Tensor, quadratic: Tensor, sweeps: int
) -> Tensor:
    """Improve a batch of transforms. No step lowers the objective. Shapes are as in `objective`.

    It runs on the host: on a GPU, its thousands of tiny steps would be all launches.
    """
    device, rows = transforms.device, transforms.shape[1]
    transforms = transforms.cpu().clone(memory_format=torch.contiguous_format)
    covariances = torch.linalg.inv(_regularised(quadratic.cpu()))
    targets = (covariances @ linear.cpu()[..., None])[..., 0]
    problem = counts.cpu().contiguous(), covariances.contiguous(), targets.contiguous()
    scratch = transforms.new_empty((2, transforms.shape[2]))
    for _ in range(sweeps):
        # Row i of the inverse transpose stands in for the cofactors: their scale does not matter.
        cofactors = torch.linalg.inv(transforms[:, :, :rows].transpose(1, 2)).contiguous()
        cpu_rows.sweep(*(each.numpy() for each in (transforms, *problem, cofactors, scratch)))
    return transforms.to(device)


def _regularised(quadratic: Tensor) -> Tensor:
    """Invertible even where the data span fewer dimensions than there are."""
    scale = quadratic.diagonal(dim1=-2, dim2=-1)
    return quadratic + torch.diag_embed(1e-7 * scale + 1e-10)
