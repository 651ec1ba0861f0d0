"""Growing mixtures by splitting their heaviest Gaussians."""

import numpy as np
import torch

from asrkit.devices import to_device, to_host
from asrkit.gmm.full import FullGmm
from asrkit.gmm.model import DiagonalGmm, Gmm
from asrkit.kernels.ragged import places_of, ranges, rows_of

# The halves of a split Gaussian move apart by this many standard deviations in each dimension.
_SPLIT_DISTANCE = 0.1


def allocate_gaussians(
    occupancies: np.ndarray, total: int, power: float, frames_per_gaussian: float
) -> np.ndarray:
    """Share `total` Gaussians among the pdfs in proportion to occupancy ** power.

    Every pdf gets one, and none gets more than its frames support, so the sum may differ.
    """
    extra = np.clip(occupancies // frames_per_gaussian, 1, max(total, 1)).astype(np.int64) - 1
    pdfs = rows_of(extra)
    claims = occupancies[pdfs] ** power / (1 + places_of(extra))
    granted = np.argsort(-claims, kind="stable")[: max(total - len(occupancies), 0)]
    return 1 + np.bincount(pdfs[granted], minlength=len(occupancies))


def mix_up(model: Gmm, sizes: np.ndarray, random: np.random.Generator) -> Gmm:
    """Split Gaussians until each pdf has at least as many as `sizes` asks."""
    while (model.sizes < sizes).any():
        model = _split(model, np.clip(sizes - model.sizes, 0, model.sizes), random)
    return model


def _split(model: Gmm, splits: np.ndarray, random: np.random.Generator) -> Gmm:
    """Split the `splits[pdf]` heaviest Gaussians of each pdf in two."""
    heaviest_first = np.lexsort((-to_host(model.weights), rows_of(model.sizes)))
    copies = np.ones(model.num_gaussians, np.int64)
    copies[heaviest_first[ranges(model.offsets[:-1], splits)]] = 2
    parents = rows_of(copies)
    second_halves = np.flatnonzero(np.diff(parents) == 0) + 1
    shifts = np.zeros((len(parents), model.dimension))
    shifts[second_halves] = random.choice([-1.0, 1.0], (len(second_halves), model.dimension))
    shifts[second_halves - 1] = -shifts[second_halves]

    weights, means, variances = (m[to_device(parents, model.device)] for m in model.moments())
    weights = weights / to_device(copies[parents], model.device)
    steps, sizes = _SPLIT_DISTANCE * to_device(shifts, model.device), model.sizes + splits
    if isinstance(model, FullGmm):
        factors = model.factors[to_device(parents, model.device)].double()
        moves = torch.linalg.solve_triangular(factors, steps[:, :, None], upper=False)
        return FullGmm(weights, means + moves[:, :, 0], factors, sizes)
    return DiagonalGmm.from_moments(weights, means + steps * variances.sqrt(), variances, sizes)
