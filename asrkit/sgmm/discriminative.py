"""The discriminative update of an SGMM, from numerator and denominator statistics.

As in extended Baum-Welch, a step follows the difference of the two gradients, and is shortened by
the sum of the two curvatures. The speaker subspace stays as it is, since the vectors in it do.
"""

import torch
from torch import Tensor

from asrkit.gmm.config import EbwConfig
from asrkit.gmm.covariances import floor_covariances
from asrkit.gmm.discriminative import EbwReport, update_weights
from asrkit.gmm.full import whitening_factors
from asrkit.kernels.parallel import ordered_map
from asrkit.sgmm.algebra import from_triangles, newton_steps, squares, triangles
from asrkit.sgmm.model import Parameters, Sgmm
from asrkit.sgmm.softmax import Rows, projection_slopes
from asrkit.sgmm.statistics import SgmmStats
from asrkit.sgmm.update import (
    LinearRegression,
    gaussian_objective,
    joint_projections,
    mean_curvatures,
    substate_rows,
)

_COVARIANCE_FLOOR = 0.5  # as a share of the covariance before, in every direction


def update_ebw(
    model: Sgmm, numerator: SgmmStats, denominator: SgmmStats, config: EbwConfig
) -> tuple[Sgmm, EbwReport]:
    old, gains, both = model.in_float64(), {}, (numerator, denominator)
    rows = [substate_rows(stats, old.vectors) for stats in both]
    vectors, gains["vectors"] = _vectors(old, rows, numerator.linear - denominator.linear, config)

    ours, theirs = (LinearRegression.of(stats, old.vectors) for stats in both)
    counts, joint, size = ours.counts + theirs.counts, joint_projections(old), vectors.shape[1]
    new = old._replace(vectors=vectors)
    if config.weights:
        projections, gains["weight_projections"] = _weight_projections(old, rows, counts, config)
        setting = model.pdf_of_weights(), numerator.weight_counts, denominator.weight_counts
        weights, gains["substate_weights"] = update_weights(old.substate_weights, *setting, config)
        new = new._replace(weight_projections=projections, substate_weights=weights)

    gradients = (ours.gradients(joint) - theirs.gradients(joint))[:, :, :size].mT
    grams = (ours.grams + theirs.grams)[:, :size, :size]
    curvatures = _resisting(grams, counts, config, config.smoothing_frames)
    mean_steps = newton_steps(curvatures, gradients)
    gains["mean_projections"] = _gain(
        curvatures, gradients @ old.factors.mT, mean_steps @ old.factors.mT
    )

    new, floored = new._replace(mean_projections=old.mean_projections + mean_steps.mT), 0
    if config.covariances:
        scatters = ours.residuals(joint) - theirs.residuals(joint)
        inertia = config.constant * (counts + config.smoothing_frames) + 1e-3
        factors, gains["covariances"], floored = _covariances(
            old.factors, ours.counts - theirs.counts, scatters, inertia
        )
        new = new._replace(factors=factors)
    return Sgmm(model.ubm, model.layout, new), EbwReport(gains, floored)


def _weight_projections(
    old: Parameters, rows: list[Rows], counts: Tensor, config: EbwConfig
) -> tuple[Tensor, float]:
    (slope, bound), (other, other_bound) = (
        projection_slopes(r, old.weight_projections) for r in rows
    )
    curvatures = _resisting(bound + other_bound, counts, config, config.weight_smoothing_frames)
    steps = newton_steps(curvatures, slope - other)
    return old.weight_projections + steps[:, :, 0], _gain(curvatures, slope - other, steps)


def _resisting(curvatures: Tensor, counts: Tensor, config: EbwConfig, frames: float) -> Tensor:
    """With `frames` more of the mean curvature, which has directions that a few frames lack."""
    mean = curvatures.sum(0) / counts.sum().clamp(min=1e-10)
    return config.constant * (curvatures + frames * mean)


def _gain(curvatures: Tensor, gradients: Tensor, steps: Tensor) -> float:
    return float((steps * (gradients - 0.5 * curvatures @ steps)).sum())


def _vectors(
    old: Parameters, rows: list[Rows], linear: Tensor, config: EbwConfig
) -> tuple[Tensor, float]:
    of_means = triangles(mean_curvatures(old.factors, old.mean_projections))
    of_both, size = of_means + squares(old.weight_projections), linear.shape[1]

    def update(block: slice) -> tuple[Tensor, float]:
        ours, theirs = (each.of(block) for each in rows)
        (surplus, bound), (other, other_bound) = (
            r.slopes(old.weight_projections) for r in (ours, theirs)
        )
        quadratic = from_triangles((ours.occupancies - theirs.occupancies) @ of_means, size)
        gradients = (linear[block] + (surplus - other) @ old.weight_projections)[:, :, None]
        gradients = gradients - quadratic @ ours.vectors[:, :, None]
        expected = (ours.vectors @ old.weight_projections.T).softmax(1)
        counts = bound + other_bound + config.weight_smoothing_frames * expected
        curvatures = config.constant * from_triangles(counts @ of_both, size)
        steps = newton_steps(curvatures, gradients)
        return ours.vectors + steps[:, :, 0], _gain(curvatures, gradients, steps)

    vectors, gains = zip(*ordered_map(update, rows[0].blocks()), strict=True)
    return torch.cat(vectors), sum(gains)


def _covariances(
    factors: Tensor, counts: Tensor, scatters: Tensor, inertia: Tensor
) -> tuple[Tensor, float, int]:
    """Worked out where the old covariances are the identity."""
    identity = torch.eye(factors.shape[1], device=factors.device).double().expand_as(factors)
    excess = factors @ scatters @ factors.mT - counts[:, None, None] * identity
    fitted = identity + excess / inertia[:, None, None]
    floor = torch.full_like(factors[0, 0], _COVARIANCE_FLOOR)
    raised, floored = floor_covariances(fitted, floor)
    changes, sums = whitening_factors(raised), fitted * inertia[:, None, None]
    gain = gaussian_objective(changes, inertia, sums) - gaussian_objective(identity, inertia, sums)
    return changes @ factors, gain, int((floored > 0).sum())
