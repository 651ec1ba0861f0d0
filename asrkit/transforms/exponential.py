"""The exponential transform: a warp that is learnt from the data, and knows nothing of frequency.

A speaker's transform is D exp(t A) B, where t is like the log of a warp factor, D is an offset or a
diagonal transform, and all speakers share A and B. Povey, Zweig and Acero, "Speaker adaptation with
an exponential transform", 2011.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from asrkit.devices import to_device
from asrkit.features.affine import homogeneous
from asrkit.transforms.family import Choice, Family, choose_members
from asrkit.transforms.fmllr import FmllrOptions, FmllrStats, identity_transforms

# The values of t. Training gives it about unit variance, so a finer step would gain nothing.
_VALUES = np.arange(-80, 81) / 20
_HALVINGS = 8  # of a step that does not help


@dataclass(frozen=True, eq=False)
class Exponential:
    generator: Tensor  # A: float64 [dim, dim + 1]
    base: Tensor  # B: the same

    @classmethod
    def untrained(cls, dimension: int, device: torch.device) -> "Exponential":
        identity = identity_transforms(1, dimension, device)[0].double()
        return cls(torch.zeros_like(identity), identity)

    def powers(self, values: Tensor) -> Tensor:
        """exp(t A): [values, dim + 1, dim + 1]."""
        return torch.matrix_exp(values[:, None, None] * pad(self.generator, (0, 0, 0, 1)))

    def matrices(self, values: Tensor) -> Tensor:
        return self.powers(values)[:, :-1] @ homogeneous(self.base)

    def centred_on(self, value: Tensor) -> "Exponential":
        """The same transforms, in which that t is 0. It is rounded to keep them on the grid."""
        return Exponential(self.generator, self.matrices(value.mul(20).round().div(20)[None])[0])

    @cached_property
    def family(self) -> Family:
        matrices = self.matrices(to_device(_VALUES, self.base.device))
        return Family(_VALUES, matrices, len(_VALUES) // 2)


def train_exponential(
    transform: Exponential, stats: FmllrStats, options: FmllrOptions, rounds: int
) -> tuple[Exponential, list[float]]:
    """Improve the speakers' parameters, A and B in turn. Also returns each round's objective."""
    objectives = []
    for _ in range(rounds):
        choice = choose_members(stats, transform.family, options, 0.0)
        values = to_device(_VALUES[choice.members], stats.counts.device)
        if not bool(transform.generator.any()):
            values = _principal_values(transform, stats, choice)
        speakers = _Speakers(stats, choice, values)
        transform = speakers.improve_base(speakers.improve_generator(transform))
        objectives.append(speakers.objective(transform) / max(float(stats.counts.sum()), 1.0))
        transform = transform.centred_on((stats.counts @ values) / stats.counts.sum().clamp(min=1))
    return transform, objectives


@dataclass(frozen=True)
class _Speakers:
    """With their own parameters held fixed."""

    stats: FmllrStats
    choice: Choice
    values: Tensor

    def objective(self, transform: Exponential) -> float:
        transforms = self.choice.transforms(transform.matrices(self.values))
        return float(self.stats.objective(transforms).sum())

    def gradients(self, transform: Exponential) -> Tensor:
        """[speakers, dim, dim + 1], with respect to exp(t A) B."""
        stats, transforms = self.stats, self.choice.transforms(transform.matrices(self.values))
        cofactors = pad(torch.linalg.inv(transforms[..., :-1]).transpose(1, 2), (0, 1))
        curved = (stats.quadratic @ transforms[..., None])[..., 0]
        of_whole = stats.counts[:, None, None] * cofactors + stats.linear - curved
        return self.choice.scales[..., None] * of_whole

    def curvature(self, weights: Tensor) -> Tensor:
        """[dim, dim + 1, dim + 1], for each row, as if exp(t A) were near the identity."""
        weights = weights[:, None] * self.choice.scales**2
        return (weights[..., None, None] * self.stats.quadratic).sum(0)

    def improve_generator(self, transform: Exponential) -> Exponential:
        base, values = homogeneous(transform.base), self.values[:, None, None]
        outer = pad(self.gradients(transform) @ base.T, (0, 0, 0, 1))
        inner = values * pad(transform.generator, (0, 0, 0, 1)).T
        gradient = (values * _exponential_derivative(inner, outer)).sum(0)[:-1]
        step = _newton_step(base @ self.curvature(self.values**2) @ base.T, gradient)
        return self._first_better(
            transform, lambda size: Exponential(transform.generator + size * step, transform.base)
        )

    def improve_base(self, transform: Exponential) -> Exponential:
        powers = transform.powers(self.values)[:, :-1, :-1]
        gradient = (powers.transpose(1, 2) @ self.gradients(transform)).sum(0)
        # The determinant curves about as much again as the quadratic term.
        step = _newton_step(2 * self.curvature(torch.ones_like(self.values)), gradient)
        return self._first_better(
            transform, lambda size: Exponential(transform.generator, transform.base + size * step)
        )

    def _first_better(self, old: Exponential, moved: Callable[[float], Exponential]) -> Exponential:
        before, candidates = self.objective(old), (moved(0.5**n) for n in range(_HALVINGS))
        return next((each for each in candidates if self.objective(each) > before), old)


def _principal_values(transform: Exponential, stats: FmllrStats, choice: Choice) -> Tensor:
    """A first t: each speaker's place along the main direction in which their gradients differ."""
    speakers, counts = _Speakers(stats, choice, torch.zeros_like(stats.counts)), stats.counts
    shares = (counts / counts.sum().clamp(min=1e-10))[:, None, None]
    gradients = speakers.gradients(transform)
    gradients = (gradients - shares * gradients.sum(0)) / shares.sqrt().clamp(min=1e-5)
    steps = _newton_step(speakers.curvature(torch.ones_like(counts)), gradients)
    overlaps = gradients.flatten(1) @ steps.flatten(1).T
    values = torch.linalg.eigh(overlaps)[1][:, -1] / shares.flatten().sqrt().clamp(min=1e-5)
    values = values * values[values.abs().argmax()].sign()  # which an eigenvector leaves open
    limit = float(_VALUES[-1])
    return values.clamp(-limit, limit).mul(20).round().div(20)


def _newton_step(curvature: Tensor, gradients: Tensor) -> Tensor:
    ridge = torch.diag_embed(1e-6 * curvature.diagonal(dim1=1, dim2=2) + 1e-10)
    return (torch.linalg.inv(curvature + ridge) @ gradients[..., None])[..., 0]


def _exponential_derivative(matrices: Tensor, directions: Tensor) -> Tensor:
    """Of exp at X along E. It is the upper right block of the exponential of [[X, E], [0, X]]."""
    size, norms = matrices.shape[1], directions.abs().amax((1, 2), keepdim=True).clamp(min=1e-30)
    upper, lower = torch.cat([matrices, directions / norms], dim=2), pad(matrices, (size, 0))
    return norms * torch.matrix_exp(torch.cat([upper, lower], dim=1))[:, :size, size:]
