"""What a GMM's update, and the transforms estimated against it, need from the data."""

from dataclasses import dataclass

import torch
from torch import Tensor

from asrkit.gmm.model import Gmm, expand
from asrkit.gmm.tiles import Stack, map_stacks, take_rows
from asrkit.seam import Posteriors
from asrkit.statistics import Statistics


@dataclass
class GmmStats(Statistics):
    """`moments` [gaussians, 1 + 2 dim] holds Σ γ [1, x, x²] for each Gaussian."""

    moments: Tensor
    log_likelihood: Tensor

    @classmethod
    def zeros_like(cls, model: Gmm) -> "GmmStats":
        moments = torch.zeros_like(model.natural, dtype=torch.float64)
        return cls(moments, moments.new_zeros(()))

    @property
    def occupancies(self) -> Tensor:
        return self.moments[:, 0]

    def accumulate(
        self,
        model: Gmm,
        features: Tensor,
        posteriors: Posteriors,
        observed: Tensor | None = None,
    ) -> None:
        """Add a batch of features [frames, dim].

        With `observed`, `features` only share each frame among the Gaussians, and the moments are
        those of `observed`. That retrains a model for other features in a single pass.
        """

        def tile_moments(stack: Stack) -> tuple[Tensor, Tensor, Tensor]:
            values = stack.expanded
            if observed is not None:
                values = expand(take_rows(observed, stack.frames))
            moments = torch.bmm(stack.posteriors, values).flatten(0, 1).double()
            return (
                stack.gaussians.flatten(),
                moments,
                stack.log_likelihoods.sum(dtype=torch.float64),
            )

        padded = self.moments.new_zeros((len(self.moments) + 1, self.moments.shape[1]))
        for gaussians, moments, score in map_stacks(tile_moments, model, features, posteriors):
            padded.index_add_(0, gaussians, moments)
            self.log_likelihood += score
        self.moments += padded[:-1]


def frame_targets(model: Gmm, features: Tensor, posteriors: Posteriors) -> Tensor:
    """[frames, 1 + 2 dim] of Σ γ [1, μ/σ², 1/σ²] over the Gaussians at each frame.

    This is all that the likelihood of a transformed feature depends on, given the posteriors.
    """

    def tile_targets(stack: Stack) -> tuple[Tensor, Tensor]:
        coefficients = stack.natural
        coefficients[:, :, 0] = 1
        coefficients[:, :, 1 + model.dimension :] *= -2
        targets = torch.bmm(stack.posteriors.transpose(1, 2), coefficients)
        return stack.frames.flatten(), targets.flatten(0, 1)

    result = features.new_zeros((len(features), model.natural.shape[1]))
    for frames, targets in map_stacks(tile_targets, model, features, posteriors):
        result.index_add_(0, frames, targets)
    return result


def frame_log_likelihoods(model: Gmm, features: Tensor, posteriors: Posteriors) -> Tensor:
    """[frames] of the log-likelihoods of each frame's pdfs, summed by their weights."""
    result = features.new_zeros(len(features))
    stacks = map_stacks(lambda s: (s.frames, s.log_likelihoods), model, features, posteriors)
    for frames, scores in stacks:
        result.index_add_(0, frames.flatten(), scores.flatten())
    return result


def gaussian_sums(
    model: Gmm, features: Tensor, posteriors: Posteriors, observed: Tensor | None = None
) -> Tensor:
    """float64 [gaussians, 1 + columns] of Σ γ [1, x], for x in `observed` or else in `features`."""
    values = torch.nn.functional.pad(features if observed is None else observed, (1, 0), value=1.0)

    def tile_sums(stack: Stack) -> tuple[Tensor, Tensor]:
        sums = torch.bmm(stack.posteriors, take_rows(values, stack.frames))
        return stack.gaussians.flatten(), sums.flatten(0, 1).double()

    result = values.new_zeros((model.num_gaussians + 1, values.shape[1]), dtype=torch.float64)
    for gaussians, sums in map_stacks(tile_sums, model, features, posteriors):
        result.index_add_(0, gaussians, sums)
    return result[:-1]
