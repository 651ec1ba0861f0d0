"""Improving the two sides of weights that are a softmax: vectors, and what projects them.

Sub-state vectors and speaker vectors are both `Rows`, and differ only in their statistics.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from asrkit.devices import block_size
from asrkit.kernels.parallel import ordered_map
from asrkit.sgmm.algebra import from_triangles, newton_steps, squares, triangles

_BLOCK_ROWS, _HALVINGS = 512, 8


class Rows(NamedTuple):
    """Row r expects its frames to be shared as the softmax over i of pᵢ · vᵣ + log exposures."""

    vectors: Tensor  # v [rows, size]
    occupancies: Tensor  # [rows, I]
    exposures: Tensor  # [rows, I]

    def blocks(self) -> list[slice]:
        step = block_size(_BLOCK_ROWS, self.vectors.device)
        return [slice(start, start + step) for start in range(0, len(self.vectors), step)]

    def of(self, block: slice) -> "Rows":
        return Rows(*(each[block] for each in self))

    def _log_shares(self, projections: Tensor) -> Tensor:
        return (self.vectors @ projections.T + self.exposures.clamp(min=1e-30).log()).log_softmax(1)

    def objectives(self, projections: Tensor) -> Tensor:
        return (self.occupancies * self._log_shares(projections)).sum(1)

    def slopes(self, projections: Tensor) -> tuple[Tensor, Tensor]:
        """[rows, I] each: the objective's derivative by each logit, and a safe curvature."""
        expected = self.occupancies.sum(1, keepdim=True) * self._log_shares(projections).exp()
        return self.occupancies - expected, self.occupancies.maximum(expected)


def improve_vectors(
    rows: Rows, projections: Tensor, linear: Tensor, curvatures: Tensor, prior: Tensor, rounds: int
) -> tuple[Tensor, float]:
    """Raise each row's objective plus  linear · v - Σᵢ (occupancy + prior)ᵢ vᵀ Hᵢ v / 2.

    `curvatures` are the Hᵢ [I, size, size]. Returns the new vectors and the total gain.
    """
    size, of_means, of_weights = linear.shape[1], triangles(curvatures), squares(projections)

    def improve(block: slice) -> tuple[Tensor, Tensor]:
        own, slope = rows.of(block), linear[block]
        quadratic = from_triangles((own.occupancies + prior) @ of_means, size)

        def objectives(vectors: Tensor) -> Tensor:
            means = (vectors * (slope - 0.5 * (quadratic @ vectors[:, :, None])[:, :, 0])).sum(1)
            return means + own._replace(vectors=vectors).objectives(projections)

        first = best = objectives(own.vectors)
        for _ in range(rounds):
            surplus, bound = own.slopes(projections)
            gradients = (slope + surplus @ projections)[:, :, None]
            gradients = gradients - quadratic @ own.vectors[:, :, None]
            curvature = quadratic + from_triangles(bound @ of_weights, size)
            steps = newton_steps(curvature, gradients)[:, :, 0]
            for _ in range(_HALVINGS):
                found = objectives(own.vectors + steps)
                is_worse = ~(found >= best - 1e-9 * best.abs())
                if not is_worse.any():
                    break
                steps = torch.where(is_worse[:, None], steps / 2, steps)
            own = own._replace(vectors=own.vectors + steps.masked_fill(is_worse[:, None], 0))
            best = torch.where(is_worse, best, found)
        return own.vectors, (best - first).sum()

    vectors, gains = zip(*ordered_map(improve, rows.blocks()), strict=True)
    return torch.cat(vectors), float(sum(gains))


def projection_slopes(rows: Rows, projections: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients [I, size, 1] and the curvatures [I, size, size] of each projection."""

    def of_block(block: slice) -> Tensor:
        own = rows.of(block)
        surplus, bound = own.slopes(projections)
        return torch.cat([surplus.T @ own.vectors, bound.T @ squares(own.vectors)], dim=1)

    size = projections.shape[1]
    sums = torch.stack(list(ordered_map(of_block, rows.blocks()))).sum(0)
    return sums[:, :size, None], from_triangles(sums[:, size:], size)


def improve_projections(
    rows: Rows, projections: Tensor, smoothing_frames: float, rounds: int
) -> tuple[Tensor, float]:
    """Returns the new projections [I, size], and the gain in the rows' total objective."""

    def objective(projections: Tensor) -> float:
        parts = ordered_map(lambda run: rows.of(run).objectives(projections).sum(), rows.blocks())
        return float(sum(parts))

    first = best = objective(projections)
    frames = rows.occupancies.sum().clamp(min=1)
    for _ in range(rounds):
        gradients, curvatures = projection_slopes(rows, projections)
        curvatures = curvatures + smoothing_frames / frames * curvatures.sum(0)
        steps = newton_steps(curvatures, gradients)[:, :, 0]
        for halvings in range(_HALVINGS):
            moved = projections + steps / 2**halvings
            if (found := objective(moved)) >= best:
                projections, best = moved, found
                break
    return projections, best - first
