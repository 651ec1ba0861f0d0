"""The maximum-likelihood update of an SGMM. Each part raises its own auxiliary function."""

from typing import NamedTuple

import torch
from torch import Tensor

from asrkit.gmm.covariances import floor_covariances
from asrkit.gmm.full import whitening_factors
from asrkit.sgmm.algebra import count_ill_conditioned, newton_steps, weighted_squares
from asrkit.sgmm.model import Parameters, Sgmm
from asrkit.sgmm.softmax import Rows, improve_projections, improve_vectors
from asrkit.sgmm.statistics import SgmmStats, SpeakerCounts

_VECTOR_ROUNDS, _WEIGHT_ROUNDS = 2, 3
_COVARIANCE_FLOOR = 0.025  # as a share of the mean covariance, in every direction
_WEIGHT_PRIOR = 2.0  # frames that each of a pdf's sub-states starts with
# Frames of the mean curvature, which keep a rare Gaussian's projections from leaping.
_SMOOTHING = 20.0
# Vectors and projections correct the same errors, so whole steps of both would swing to and fro.
_PROJECTION_STEP = 0.5


class UpdateReport(NamedTuple):
    gains: dict[str, float]  # of each part's auxiliary function, per frame
    ill_conditioned: int  # Gaussians whose frames do not determine their projections
    floored: int  # directions of covariances


class LinearRegression(NamedTuple):
    """Each Gaussian's sums for predicting x from y = [v, s], by the projections [M N]."""

    counts: Tensor  # [I]
    scatters: Tensor  # Σ γ x xᵀ
    crosses: Tensor  # Σ γ x yᵀ
    grams: Tensor  # Σ γ y yᵀ

    @classmethod
    def of(cls, stats: SgmmStats, vectors: Tensor) -> "LinearRegression":
        size, mixed = vectors.shape[1], stats.speaker_crosses
        left = torch.cat([weighted_squares(stats.occupancies.T, vectors), mixed[:, :size].mT], 1)
        grams = torch.cat([left, mixed], dim=2)
        return cls(stats.occupancies.sum(1), stats.scatters, stats.crosses, grams)

    def gradients(self, projections: Tensor) -> Tensor:
        """Times each covariance."""
        return self.crosses - projections @ self.grams

    def residuals(self, projections: Tensor) -> Tensor:
        """Σ γ (x - μ) (x - μ)ᵀ"""
        mixed = (self.crosses - 0.5 * projections @ self.grams) @ projections.mT
        return self.scatters - mixed - mixed.mT


def joint_projections(parameters: Parameters) -> Tensor:
    return torch.cat([parameters.mean_projections, parameters.speaker_projections], dim=2)


def substate_rows(stats: SgmmStats, vectors: Tensor) -> Rows:
    return Rows(vectors, stats.occupancies.T.contiguous(), stats.exposures.T.contiguous())


def mean_curvatures(factors: Tensor, projections: Tensor) -> Tensor:
    """Each Pᵀ Σ⁻¹ P."""
    whitened = factors @ projections
    return whitened.mT @ whitened


def gaussian_objective(factors: Tensor, counts: Tensor, residuals: Tensor) -> float:
    volumes = factors.diagonal(dim1=1, dim2=2).log().sum(1)
    return float(counts @ volumes - 0.5 * (factors @ residuals * factors).sum())


def update_ml(
    model: Sgmm, stats: SgmmStats, speakers: list[SpeakerCounts], covariance_prior: float
) -> tuple[Sgmm, UpdateReport]:
    """Speaker-dependent weights are updated only if `speakers` are given."""
    old, gains = model.in_float64(), {}
    rows, curvatures = (
        substate_rows(stats, old.vectors),
        mean_curvatures(old.factors, old.mean_projections),
    )
    setting = old.weight_projections, stats.linear, curvatures, stats.linear.new_zeros(())
    vectors, gains["vectors"] = improve_vectors(rows, *setting, _VECTOR_ROUNDS)
    weight_projections, gains["weight_projections"] = improve_projections(
        rows._replace(vectors=vectors), old.weight_projections, _SMOOTHING, _WEIGHT_ROUNDS
    )
    speaker_weights = old.speaker_weights
    if speakers and model.speaker_dimension:
        rows = Rows(*(torch.cat(column) for column in zip(*speakers, strict=True)))
        speaker_weights, gains["speaker_weights"] = improve_projections(
            rows, speaker_weights, _SMOOTHING, _WEIGHT_ROUNDS
        )
    substate_weights, gains["substate_weights"] = _substate_weights(model, stats.weight_counts)

    sums, before = LinearRegression.of(stats, old.vectors), joint_projections(old)
    frames = float(sums.counts.sum().clamp(min=1e-10))
    grams = sums.grams + _SMOOTHING / frames * sums.grams.sum(0)
    after = before + _PROJECTION_STEP * newton_steps(grams, sums.gradients(before).mT).mT
    residuals = sums.residuals(after)
    gains["mean_projections"] = gaussian_objective(
        old.factors, sums.counts, residuals
    ) - gaussian_objective(old.factors, sums.counts, sums.residuals(before))
    factors, gains["covariances"], floored = _covariances(
        model, sums.counts, residuals, covariance_prior
    )
    means, of_speakers = after.split([vectors.shape[1], model.speaker_dimension], dim=2)
    new = Parameters(
        vectors, substate_weights, means, weight_projections, of_speakers, speaker_weights, factors
    )
    per_frame = {name: gain / frames for name, gain in gains.items()}
    report = UpdateReport(per_frame, count_ill_conditioned(sums.grams), floored)
    return Sgmm(model.ubm, model.layout, new), report


def _substate_weights(model: Sgmm, counts: Tensor) -> tuple[Tensor, float]:
    counts, pdfs = counts + _WEIGHT_PRIOR, model.pdf_of_weights()
    weights = counts / counts.new_zeros(model.num_pdfs).index_add_(0, pdfs, counts)[pdfs]
    return weights, float(counts @ (weights / model.substate_weights).log())


def _covariances(
    model: Sgmm, counts: Tensor, residuals: Tensor, prior: float
) -> tuple[Tensor, float, int]:
    """Drawn towards their mean by `prior` frames, and floored."""
    of_ubm = (model.ubm.weights.double()[:, None, None] * model.ubm.covariances()).sum(0)
    mean = residuals.sum(0, keepdim=True) / counts.sum().clamp(min=1e-10)
    [mean], _ = _floored(mean, _COVARIANCE_FLOOR * of_ubm)
    counts, residuals = counts + prior, residuals + prior * mean
    raised, floored = _floored(residuals / counts[:, None, None], _COVARIANCE_FLOOR * mean)
    factors = whitening_factors(raised)
    new, old = (gaussian_objective(f, counts, residuals) for f in (factors, model.factors.double()))
    return factors, new - old, int(floored.sum())


def _floored(covariances: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    """`floor_covariances` with a full matrix as the floor."""
    root, whitening = torch.linalg.cholesky(floor), whitening_factors(floor)
    raised, counts = floor_covariances(
        whitening @ covariances @ whitening.T, torch.ones_like(root[0])
    )
    return root @ raised @ root.T, counts
