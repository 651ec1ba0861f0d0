"""fMLLR against an SGMM. Full covariances tie a transform's rows together, so it iterates."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_host
from asrkit.kernels.parallel import ordered_map
from asrkit.seam import Posteriors
from asrkit.sgmm.scores import SgmmScores
from asrkit.sgmm.shares import Shares, map_shares
from asrkit.sgmm.tiles import products_by_gaussian

_MOST_STEPS, _ENOUGH_GAIN = 40, 1e-4  # the gain of a step, per frame


class TransformEstimate(NamedTuple):
    transforms: Tensor  # float32 [speakers, D, D + 1], to apply to the present features
    is_transformed: np.ndarray  # [speakers]
    gain: float  # summed over all frames
    frames: float


class FmllrProblem(NamedTuple):
    """Maximise  frames × log|det A| + tr(W Kᵀ) - Σᵢ tr(Pᵢ W Gᵢ Wᵀ) / 2  over W = [A b]."""

    frames: float
    linear: Tensor  # K [D, D + 1]
    precisions: Tensor  # P [I, D, D]
    scatters: Tensor  # G [I, D + 1, D + 1] of Σ γ ξ ξᵀ, for ξ = [x, 1]

    @classmethod
    def gather(cls, scores: SgmmScores, posteriors: Posteriors) -> "FmllrProblem":
        """One speaker's problem, on the host: on a GPU, solving it would be all launches."""
        model, voices = scores.model, scores.model.voices(scores.vectors)
        count, dimension, size = model.mean_projections.shape

        def products(shares: Shares) -> Tensor:
            pairs = shares.pairs
            extended = torch.nn.functional.pad(pairs.features, (0, 1), value=1.0)
            left = torch.cat([pairs.weights * extended, pairs.vectors], dim=1)
            return products_by_gaussian(pairs.gaussians, left, extended, count)

        parameters = model.in_float64()
        sums = parameters.factors.new_zeros((count, dimension + 1 + size, dimension + 1))
        for block in map_shares(products, scores, voices, posteriors):
            sums += block
        scatters, crosses = sums.split([dimension + 1, size], dim=1)
        means = (
            parameters.mean_projections @ crosses + voices.offsets[0, :, :, None] * scatters[:, -1:]
        )
        precisions = parameters.factors.mT @ parameters.factors
        frames = float(scatters[:, -1, -1].sum())
        linear = (precisions @ means).sum(0)
        return cls(frames, linear.cpu(), precisions.cpu(), scatters.contiguous().cpu())

    def curved(self, transform: Tensor) -> Tensor:
        """Σᵢ Pᵢ W Gᵢ"""
        return self.precisions.flatten(0, 1).T @ (transform @ self.scatters).flatten(0, 1)

    def is_determined(self) -> bool:
        """Along a direction in which the features never vary, scaling gains without bound."""
        pooled = self.scatters.sum(0)
        scale = pooled.diagonal().clamp(min=1e-30).rsqrt()
        return bool(torch.linalg.eigvalsh(pooled * scale * scale[:, None])[0] > 1e-5)

    def solve(self, start: Tensor) -> tuple[Tensor, float]:
        """By conjugate gradients, as if all Gaussians had one precision. Also gives the gain."""
        shares = self.scatters[:, -1:, -1:] / self.frames
        left = torch.linalg.inv((shares * self.precisions).sum(0))
        right = torch.linalg.inv(self.scatters.sum(0))
        transform, residual, gain = start, self.linear - self.curved(start), 0.0
        direction, last_gradient, last_slope = torch.zeros_like(start), torch.zeros_like(start), 1.0
        for _ in range(_MOST_STEPS):
            inverse = torch.linalg.inv(transform[:, :-1])
            gradient = residual + self.frames * torch.nn.functional.pad(inverse.T, (0, 1))
            scaled = left @ gradient @ right
            momentum = float((scaled * (gradient - last_gradient)).sum()) / last_slope
            direction = scaled + max(momentum, 0.0) * direction
            curved = self.curved(direction)
            figures = float((direction * residual).sum()), float((direction * curved).sum())
            step, own_gain = self._line_search(inverse @ direction[:, :-1], *figures)
            transform, residual = transform + step * direction, residual - step * curved
            gain, last_gradient, last_slope = (
                gain + own_gain,
                gradient,
                float((scaled * gradient).sum()),
            )
            if own_gain < _ENOUGH_GAIN * self.frames:
                break
        return transform, gain

    def _line_search(self, change: Tensor, slope: float, curvature: float) -> tuple[float, float]:
        """The best k for  frames × log|det(1 + k change)| + k slope - k² curvature / 2."""
        if not curvature > 0:
            return 0.0, 0.0
        roots = np.linalg.eigvals(to_host(change))
        steps = (slope + self.frames * roots.sum().real) / curvature * np.linspace(0, 1.5, 49)
        volumes = np.log(np.abs(1 + steps[:, None] * roots) + 1e-300).sum(1)
        gains = self.frames * volumes + steps * (slope - 0.5 * steps * curvature)
        return float(steps[gains.argmax()]), float(gains.max())


def estimate_transforms(
    scores: SgmmScores, posteriors: Posteriors, min_frames: float
) -> TransformEstimate:
    """A full transform for each speaker who has `min_frames`, and the identity for the others."""
    dimension = scores.batch.features.shape[1]
    identity = torch.eye(dimension, dimension + 1, dtype=torch.float64)

    def estimate(part: tuple[SgmmScores, Posteriors]) -> tuple[Tensor, float]:
        if float(part[1].weights.sum()) < max(min_frames, 1):
            return identity, 0.0
        problem = FmllrProblem.gather(*part)
        return problem.solve(identity) if problem.is_determined() else (identity, 0.0)

    found = list(ordered_map(estimate, scores.in_parts(posteriors, 1)))
    transforms = torch.stack([transform for transform, _ in found]).float().to(scores.device)
    is_transformed = np.array([transform is not identity for transform, _ in found])
    gain = sum(own for _, own in found)
    return TransformEstimate(transforms, is_transformed, gain, float(posteriors.weights.sum()))
