"""Dimension-reducing fMLLR: each speaker gets a projection of the spliced features of their own.

A rectangular A has no determinant. Its place is taken by ½ log det(A Σ Aᵀ), with Σ the speaker's
covariance, which is what modelling the rejected dimensions by one Gaussian comes to. Lööf, Schlüter
and Ney, "Efficient estimation of speaker-specific projecting feature transforms", 2007.
"""

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import product, to_device, to_host
from asrkit.features.affine import homogeneous, log_determinants
from asrkit.kernels.parallel import ordered_map
from asrkit.transforms.fmllr import (
    PROJECTING,
    FmllrEstimate,
    FmllrOptions,
    FmllrStats,
    estimate_fmllr,
    supported_forms,
)
from asrkit.transforms.rows import optimise_rows, quadratic_fit

_ROUNDS, _SWEEPS = 4, 2
_SPEAKERS_AT_ONCE = 4


def speaker_covariances(features: Tensor, weights: Tensor, speaker_frames: np.ndarray) -> Tensor:
    """float64 [speakers, inputs, inputs], of a batch that is sorted by speaker."""

    def of_speaker(part: tuple[Tensor, Tensor]) -> Tensor:
        values, shares = part[0], part[1][:, None] / part[1].sum().clamp(min=1e-10)
        centred = values - (shares * values).sum(0)
        return product((shares * centred).T, centred).double()

    sizes = speaker_frames.tolist()
    parts = zip(features.split(sizes), weights.split(sizes), strict=True)
    return torch.stack(list(ordered_map(of_speaker, parts)))


def estimate_projecting(
    stats: FmllrStats, covariances: Tensor, projection: Tensor, options: FmllrOptions
) -> FmllrEstimate:
    """Go on from the best square transform of `projection`, which little speech stays with."""
    shared = homogeneous(projection.double()).expand(len(covariances), -1, -1)
    square = estimate_fmllr(stats.after(shared), options)
    transforms, forms, gain = square.transforms.double() @ shared, square.forms.copy(), square.gain

    def solve(chosen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        own, roots = stats.of(chosen), torch.linalg.cholesky(covariances[chosen])
        found = before = transforms[chosen]
        for _ in range(_ROUNDS):
            found = improve_projections(own, roots, found)
        gains = projecting_objective(own, roots, found) - projecting_objective(own, roots, before)
        return chosen, found, gains

    able = np.flatnonzero(supported_forms(stats, options) == PROJECTING)
    tasks = to_device(able, projection.device).split(_SPEAKERS_AT_ONCE) if len(able) else ()
    for chosen, found, gains in list(ordered_map(solve, tasks)):
        helped = torch.isfinite(gains) & (gains > 0)
        transforms[chosen[helped]] = found[helped]
        forms[to_host(chosen[helped])] = PROJECTING
        gain += float(gains[helped].sum())
    return FmllrEstimate(transforms.float(), forms, gain, square.frames)


def projecting_objective(stats: FmllrStats, roots: Tensor, transforms: Tensor) -> Tensor:
    """[speakers]. `roots` are the Cholesky factors of their covariances."""
    whitened = torch.cat([transforms[..., :-1] @ roots, transforms[..., -1:]], dim=2)
    fit = quadratic_fit(transforms, stats.linear, stats.quadratic)
    return stats.counts * log_determinants(whitened) + fit


def improve_projections(stats: FmllrStats, roots: Tensor, transforms: Tensor) -> Tensor:
    """One step that cannot lower the objective.

    Take white coordinates whose first ones span the present rows. There the determinant of the
    first columns is a lower bound on the pseudo-determinant that is tight now, and fMLLR raises it.
    """
    axes = torch.linalg.qr((transforms[..., :-1] @ roots).transpose(1, 2), mode="complete")[0]
    back = homogeneous(torch.nn.functional.pad(roots @ axes, (0, 1)))
    there = torch.linalg.inv(back)
    counts, linear, quadratic = stats.after(there).tensors()
    return optimise_rows(transforms @ back, counts, linear, quadratic, _SWEEPS) @ there
