"""Feature-space MLLR: an affine transform of each speaker's features that best fits the model.

Gales, "Maximum likelihood linear transformations for HMM-based speech recognition", 1998.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import affine_map, block_size, to_device, to_host
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import offsets_of
from asrkit.statistics import Statistics
from asrkit.transforms.rows import objective, optimise_rows, weighted_scatters

# The forms of transform, from the one that needs no speech to the one that needs most.
FORMS = ("none", "offset", "diagonal", "full", "projecting")
NONE, OFFSET, DIAGONAL, FULL, PROJECTING = range(len(FORMS))
_SWEEPS = 10
_SPEAKERS_AT_ONCE, _BLOCK_FRAMES = 20, 8192  # given to a thread


class FmllrOptions(NamedTuple):
    silence_weight: float = 0.0  # how much a frame of silence counts
    # The weighted frames that a speaker needs for each form.
    full_frames: float = 500.0
    diagonal_frames: float = 100.0
    offset_frames: float = 20.0
    projecting_frames: float = 6000.0
    form: str = "full"  # the richest to use
    by: str = "speaker"  # who gets a transform; or "utterance"
    min_confidence: float = 0.0  # a state with a lower posterior at a frame does not count there

    def frames_for(self, form: int) -> float:
        needed = self.offset_frames, self.diagonal_frames, self.full_frames, self.projecting_frames
        return max(needed[form - 1], 1) if form else 0.0

    def affordable(self, counts: np.ndarray) -> np.ndarray:
        """The richest form for each count of frames."""
        forms = range(FORMS.index(self.form) + 1)
        return np.max([form * (counts >= self.frames_for(form)) for form in forms], 0)


class FmllrEstimate(NamedTuple):
    transforms: Tensor  # float32 [speakers, dim, inputs + 1], the offset last
    forms: np.ndarray  # [speakers], indices into FORMS
    gain: float  # in log-likelihood over no transform, summed over all frames
    frames: float  # weighted


@dataclass
class FmllrStats(Statistics):
    """With ξ = [x, 1] for each speaker's untransformed features x."""

    counts: Tensor  # [speakers]
    linear: Tensor  # [speakers, dim, inputs + 1]: k_i = Σ γ ξ μ_i / σ_i²
    quadratic: Tensor  # [speakers, dim, inputs + 1, inputs + 1]: G_i = Σ γ ξ ξᵀ / σ_i²

    @classmethod
    def gather(cls, features: Tensor, targets: Tensor, speaker_frames: np.ndarray) -> "FmllrStats":
        """From a batch sorted by speaker, and its `frame_targets` under any diagonal model."""
        offsets, dimension = offsets_of(speaker_frames).tolist(), targets.shape[1] // 2
        step, inputs = block_size(_BLOCK_FRAMES, features.device), features.shape[1] + 1
        shapes = (), (dimension, inputs), (dimension, inputs, inputs)
        sums = [features.new_zeros((len(speaker_frames), *s), dtype=torch.float64) for s in shapes]

        def of_block(block: tuple[int, int]) -> tuple[int, tuple[Tensor, ...]]:
            speaker, start = block
            frames = slice(start, min(start + step, offsets[speaker + 1]))
            extended = torch.nn.functional.pad(features[frames], (0, 1), value=1.0)
            weights, linear, precisions = targets[frames].split([1, dimension, dimension], dim=1)
            count, first = weights.sum(dtype=torch.float64), linear.double().T @ extended.double()
            return speaker, (count, first, weighted_scatters(extended, precisions))

        spans = enumerate(pairwise(offsets))
        blocks = ((speaker, start) for speaker, span in spans for start in range(*span, step))
        for speaker, terms in ordered_map(of_block, blocks):
            for column, term in zip(sums, terms, strict=True):
                column[speaker].add_(term)
        return cls(*sums)

    def objective(self, transforms: Tensor) -> Tensor:
        """[speakers], the log-likelihood under square transforms, up to a constant."""
        return objective(transforms, self.counts, self.linear, self.quadratic)

    def of(self, speakers: Tensor | slice) -> "FmllrStats":
        return FmllrStats(self.counts[speakers], self.linear[speakers], self.quadratic[speakers])

    def after(self, matrices: Tensor) -> "FmllrStats":
        """Those of M ξ, for a matrix [speakers, new inputs + 1, inputs + 1] for each speaker."""
        quadratic = matrices[:, None] @ self.quadratic @ matrices[:, None].transpose(2, 3)
        return FmllrStats(self.counts, self.linear @ matrices.transpose(1, 2), quadratic)


class RowMoments(NamedTuple):
    """All that y_i = a_i x_i + b_i depends on: the entries of k_i and G_i for x_i and for 1."""

    k_x: Tensor
    k_one: Tensor
    g_xx: Tensor
    g_x: Tensor
    g_one: Tensor

    @classmethod
    def of(cls, stats: FmllrStats) -> "RowMoments":
        own_rows = stats.quadratic.diagonal(dim1=1, dim2=2).transpose(1, 2)  # row i of each G_i
        linear = stats.linear.diagonal(dim1=1, dim2=2), stats.linear[:, :, -1]
        quadratic = own_rows.diagonal(dim1=1, dim2=2), own_rows[:, :, -1]
        return cls(*linear, *quadratic, stats.quadratic[..., -1, -1])

    def best_scales(self, counts: Tensor) -> Tensor:
        """Each a_i, if b_i is the best for it: the positive root of a quadratic."""
        curvature = self.g_xx - self.g_x * self.g_x / self.g_one
        slope = self.k_x - self.g_x * self.k_one / self.g_one
        return (slope + (slope * slope + 4 * curvature * counts).sqrt()) / (2 * curvature)

    def best_offsets(self, scales: Tensor) -> Tensor:
        return (self.k_one - scales * self.g_x) / self.g_one


def identity_transforms(speakers: int, dimension: int, device: torch.device) -> Tensor:
    return torch.eye(dimension, dimension + 1, device=device).repeat(speakers, 1, 1)


def apply_transforms(features: Tensor, transforms: Tensor, speaker_frames: np.ndarray) -> Tensor:
    """Transform a batch that is sorted by speaker."""
    parts = zip(features.split(speaker_frames.tolist()), transforms, strict=True)
    return torch.cat([affine_map(matrix, part) for part, matrix in parts])


def estimate_fmllr(
    stats: FmllrStats, options: FmllrOptions, start: Tensor | None = None
) -> FmllrEstimate:
    """Give each speaker the richest form that their speech supports.

    Full transforms are found by iteration, from `start` if there is an earlier estimate. The
    matrices are small, so all this is done on the host.
    """
    if not stats.counts.is_cpu:
        on_host = FmllrStats(*(each.cpu() for each in stats.tensors()))
        found = estimate_fmllr(on_host, options, None if start is None else start.cpu())
        return found._replace(transforms=found.transforms.to(stats.counts.device))
    (speakers, dimension, _), device = stats.linear.shape, stats.linear.device
    forms = supported_forms(stats, options).clip(max=FULL)
    identity = identity_transforms(speakers, dimension, device).double()
    start = identity if start is None else start.double()

    def solve(task: tuple[str, Tensor]) -> tuple[Tensor, Tensor]:
        form, chosen = task
        if form == "full":
            counts, linear, quadratic = stats.of(chosen).tensors()
            return chosen, optimise_rows(start[chosen], counts, linear, quadratic, _SWEEPS)
        return chosen, scale_and_offset(stats.of(chosen), scale=form == "diagonal")

    tasks = [
        (FORMS[form], chosen)
        for form in np.unique(forms[forms > 0])
        for chosen in to_device(np.flatnonzero(forms == form), device).split(_SPEAKERS_AT_ONCE)
    ]
    transforms = identity.clone()
    for chosen, solved in ordered_map(solve, tasks):
        transforms[chosen] = solved
    estimate, helped = where_helpful(stats, transforms, forms)
    return estimate._replace(forms=forms * to_host(helped))


def where_helpful(
    stats: FmllrStats, transforms: Tensor, forms: np.ndarray
) -> tuple[FmllrEstimate, Tensor]:
    """With the identity for each square transform that gains nothing. Also masks the others."""
    identity = identity_transforms(len(transforms), transforms.shape[1], transforms.device).double()
    gains = stats.objective(transforms) - stats.objective(identity)
    helped = torch.isfinite(gains) & (gains > 0)
    transforms = torch.where(helped[:, None, None], transforms, identity)
    gain = float(torch.where(helped, gains, 0.0).sum())
    return FmllrEstimate(transforms.float(), forms, gain, float(stats.counts.sum())), helped


def supported_forms(stats: FmllrStats, options: FmllrOptions) -> np.ndarray:
    forms = options.affordable(to_host(stats.counts))
    return np.where(_spans_every_dimension(stats), forms, forms.clip(max=OFFSET))


def _spans_every_dimension(stats: FmllrStats) -> np.ndarray:
    """Along a direction in which a speaker's features never vary, scaling gains without bound."""
    pooled = stats.quadratic.sum(1)
    scale = pooled.diagonal(dim1=1, dim2=2).clamp(min=1e-30).rsqrt()
    return to_host(torch.linalg.eigvalsh(pooled * scale[:, :, None] * scale[:, None])[:, 0] > 1e-5)


def scale_and_offset(stats: FmllrStats, scale: bool) -> Tensor:
    """The closed form of y_i = a_i x_i + b_i, with a_i = 1 unless `scale`."""
    moments = RowMoments.of(stats)
    scales = moments.best_scales(stats.counts[:, None]) if scale else torch.ones_like(moments.k_x)
    return torch.cat([torch.diag_embed(scales), moments.best_offsets(scales)[:, :, None]], dim=2)
