"""The universal background model: its start, its statistics, and selecting from its Gaussians."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import block_size, product, to_device, to_host
from asrkit.gmm.full import FullGmm
from asrkit.gmm.model import DiagonalGmm, Gmm
from asrkit.gmm.statistics import FullGmmStats, GmmStats
from asrkit.gmm.update import mean_and_variance
from asrkit.kernels.parallel import ordered_map
from asrkit.sgmm.algebra import form_coefficients, squares
from asrkit.sgmm.tiles import products_by_gaussian

Result = TypeVar("Result")

_CLUSTERING_ROUNDS = 20
_BLOCK_FRAMES, _SCORING_FRAMES = 8192, 256
_NEGLIGIBLE = 1e-4  # as a Gaussian's posterior


def cluster_gaussians(
    gmm: Gmm, occupancies: np.ndarray, count: int, random: np.random.Generator
) -> FullGmm:
    """Merge a system's Gaussians by k-means into at most `count`, given its pdfs' occupancies."""
    weights, means, variances = gmm.moments()
    weights = weights * to_device(np.repeat(occupancies + 1e-3, gmm.sizes), gmm.device)
    points = torch.cat([torch.ones_like(weights[:, None]), means, variances + means * means], 1)
    shares, moments = to_host(weights / weights.sum()), weights[:, None] * points
    seeds = random.choice(len(shares), min(count, len(shares)), replace=False, p=shares)
    sums = moments[to_device(seeds, gmm.device)]
    for _ in range(_CLUSTERING_ROUNDS):
        # Without their weights, or the large clusters would swallow the small.
        nearest = (
            points @ _gaussians(sums, torch.ones_like(sums[:, 0])).natural.double().T
        ).argmax(1)
        sums = torch.zeros_like(sums).index_add_(0, nearest, moments)
        sums = sums[(sums[:, 0] > 0).nonzero()[:, 0]]
    return FullGmm.of(_gaussians(sums, sums[:, 0] / sums[:, 0].sum()))


def _gaussians(sums: Tensor, weights: Tensor) -> DiagonalGmm:
    return DiagonalGmm.from_moments(weights, *mean_and_variance(sums), np.array([len(sums)]))


def select_gaussians(ubm: FullGmm, features: Tensor, count: int) -> np.ndarray:
    """uint16 [frames, K], each frame's `count` likeliest Gaussians, or all if there are fewer."""

    def select(_: slice, scores: Tensor) -> np.ndarray:
        return to_host(scores.topk(min(count, ubm.num_gaussians)).indices).astype(np.uint16)

    return np.concatenate(list(_map_scores(select, ubm, features)))


def select_on_device(ubm: FullGmm, features: Tensor, count: int) -> Tensor:
    """The choice of `select_gaussians`, as int64 on the features' device."""

    def select(_: slice, scores: Tensor) -> Tensor:
        return scores.topk(min(count, ubm.num_gaussians)).indices

    return torch.cat(list(_map_scores(select, ubm, features.detach())))


def ubm_statistics(ubm: FullGmm, features: Tensor, weights: Tensor) -> GmmStats:
    """Of frames that each have a weight."""

    def gather(frames: slice, scores: Tensor) -> tuple[Tensor, Tensor]:
        peaks = scores.amax(1, keepdim=True)
        shares = scores.sub_(peaks).clamp_(min=-30.0).exp_()
        totals = shares.sum(1, keepdim=True)
        rows, gaussians = (shares.div_(totals) > _NEGLIGIBLE).nonzero().T
        values = torch.nn.functional.pad(features[frames].double(), (1, 0), value=1.0)[rows]
        weighted = values * (shares[rows, gaussians] * weights[frames][rows])[:, None]
        sums = products_by_gaussian(to_host(gaussians), weighted, values, ubm.num_gaussians)
        return sums, ((peaks + totals.log())[:, 0] * weights[frames]).sum(dtype=torch.float64)

    size = 1 + ubm.dimension
    sums = features.new_zeros((ubm.num_gaussians, size, size), dtype=torch.float64)
    log_likelihood = sums.new_zeros(())
    for own, score in _map_scores(gather, ubm, features):
        sums += own
        log_likelihood += score
    products = sums[:, 1:, 1:].contiguous()
    moments = torch.cat([sums[:, 0], products.diagonal(dim1=1, dim2=2)], dim=1)
    return FullGmmStats(moments, log_likelihood, products)


def _map_scores(
    function: Callable[[slice, Tensor], Result], ubm: FullGmm, features: Tensor
) -> Iterator[Result]:
    """Apply `function` to blocks of frames and their scores [frames, I].

    One product with the squares of [x, 1] scores all Gaussians, which is faster than choosing
    some by their diagonals first.
    """
    centre, factors = product(ubm.weights, ubm.means), ubm.factors.double()
    whitening = torch.cat([factors, factors @ (centre - ubm.means).double()[:, :, None]], dim=2)
    coefficients = -0.5 * form_coefficients(whitening.mT @ whitening)
    coefficients[:, -1] += ubm.peaks
    coefficients, step = coefficients.to(centre.dtype).T, block_size(_BLOCK_FRAMES, ubm.device)

    def run(start: int) -> Result:
        frames = slice(start, start + step)
        values = torch.nn.functional.pad(features[frames] - centre, (0, 1), value=1.0)
        parts = values.split(block_size(_SCORING_FRAMES, ubm.device))
        return function(frames, torch.cat([product(squares(part), coefficients) for part in parts]))

    return ordered_map(run, range(0, max(len(features), 1), step))
