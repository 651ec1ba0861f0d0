"""Feature-space MLLR: an affine transform of each speaker's features that best fits the model.

Gales, "Maximum likelihood linear transformations for HMM-based speech recognition", 1998.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_device, to_host
from asrkit.parallel import ordered_map
from asrkit.ragged import offsets_of
from asrkit.statistics import Statistics
from asrkit.transforms.rows import objective, optimise_rows, weighted_scatters

# The forms of transform, from the one that needs no speech to the one that needs most.
FORMS = ("none", "offset", "diagonal", "full")
_SWEEPS = 10
_SPEAKERS_AT_ONCE = 20


class FmllrOptions(NamedTuple):
    silence_weight: float = 0.0  # how much a frame of silence counts
    # The weighted frames that a speaker needs for each form.
    full_frames: float = 500.0
    diagonal_frames: float = 100.0
    offset_frames: float = 20.0


class FmllrEstimate(NamedTuple):
    transforms: Tensor  # float32 [speakers, dim, dim + 1], the offset last
    forms: np.ndarray  # [speakers], indices into FORMS
    gain: float  # in log-likelihood over no transform, summed over all frames
    frames: float  # weighted

    def backed_off(self, speakers: Sequence[str]) -> dict[str, str]:
        """The form of each speaker who did not get a full transform."""
        forms = zip(speakers, (FORMS[form] for form in self.forms), strict=True)
        return {speaker: form for speaker, form in forms if form != "full"}


@dataclass
class FmllrStats(Statistics):
    """With ξ = [x, 1] for each speaker's untransformed features x."""

    counts: Tensor  # [speakers]
    linear: Tensor  # [speakers, dim, dim + 1]: k_i = Σ γ ξ μ_i / σ_i²
    quadratic: Tensor  # [speakers, dim, dim + 1, dim + 1]: G_i = Σ γ ξ ξᵀ / σ_i²

    @classmethod
    def gather(cls, features: Tensor, targets: Tensor, speaker_frames: np.ndarray) -> "FmllrStats":
        """From a batch sorted by speaker, and its `frame_targets` under any diagonal model."""
        offsets, dimension = offsets_of(speaker_frames), features.shape[1]

        def of_speaker(speaker: int) -> tuple[Tensor, Tensor, Tensor]:
            frames = slice(offsets[speaker], offsets[speaker + 1])
            extended = torch.nn.functional.pad(features[frames], (0, 1), value=1.0)
            weights, linear, precisions = targets[frames].split([1, dimension, dimension], dim=1)
            count = weights.sum(dtype=torch.float64)
            return (
                count,
                linear.double().T @ extended.double(),
                weighted_scatters(extended, precisions),
            )

        speakers = ordered_map(of_speaker, range(len(speaker_frames)))
        return cls(*(torch.stack(column) for column in zip(*speakers, strict=True)))


def identity_transforms(speakers: int, dimension: int, device: torch.device) -> Tensor:
    return torch.eye(dimension, dimension + 1, device=device).repeat(speakers, 1, 1)


def apply_transforms(features: Tensor, transforms: Tensor, speaker_frames: np.ndarray) -> Tensor:
    """Transform a batch that is sorted by speaker."""
    parts = zip(features.split(speaker_frames.tolist()), transforms, strict=True)
    return torch.cat([torch.addmm(matrix[:, -1], part, matrix[:, :-1].T) for part, matrix in parts])


def estimate_fmllr(
    stats: FmllrStats, options: FmllrOptions, start: Tensor | None = None
) -> FmllrEstimate:
    """Give each speaker the richest form that their speech supports.

    Full transforms are found by iteration, from `start` if there is an earlier estimate.
    """
    (speakers, dimension, _), device = stats.linear.shape, stats.linear.device
    counts = to_host(stats.counts)
    needed = options.offset_frames, options.diagonal_frames, options.full_frames
    forms = np.max([form * (counts >= max(least, 1)) for form, least in enumerate(needed, 1)], 0)
    forms = np.where(_spans_every_dimension(stats), forms, forms.clip(max=FORMS.index("offset")))
    identity = identity_transforms(speakers, dimension, device).double()
    start = identity if start is None else start.double()

    def solve(task: tuple[str, Tensor]) -> tuple[Tensor, Tensor]:
        form, chosen = task
        problem = stats.counts[chosen], stats.linear[chosen], stats.quadratic[chosen]
        if form == "full":
            return chosen, optimise_rows(start[chosen], *problem, _SWEEPS)
        return chosen, _scale_and_offset(*problem, scale=form == "diagonal")

    tasks = [
        (FORMS[form], chosen)
        for form in np.unique(forms[forms > 0])
        for chosen in to_device(np.flatnonzero(forms == form), device).split(_SPEAKERS_AT_ONCE)
    ]
    transforms = identity.clone()
    for chosen, solved in ordered_map(solve, tasks):
        transforms[chosen] = solved
    problem = stats.counts, stats.linear, stats.quadratic
    gains = objective(transforms, *problem) - objective(identity, *problem)
    helped = torch.isfinite(gains) & (gains > 0)
    transforms = torch.where(helped[:, None, None], transforms, identity)
    gain = float(torch.where(helped, gains, 0.0).sum())
    return FmllrEstimate(transforms.float(), forms * to_host(helped), gain, float(counts.sum()))


def _spans_every_dimension(stats: FmllrStats) -> np.ndarray:
    """Along a direction in which a speaker's features never vary, scaling gains without bound."""
    pooled = stats.quadratic.sum(1)
    scale = pooled.diagonal(dim1=1, dim2=2).clamp(min=1e-30).rsqrt()
    return to_host(torch.linalg.eigvalsh(pooled * scale[:, :, None] * scale[:, None])[:, 0] > 1e-5)


def _scale_and_offset(counts: Tensor, linear: Tensor, quadratic: Tensor, scale: bool) -> Tensor:
    """The closed form of y_i = a_i x_i + b_i, with a_i = 1 unless `scale`."""
    k_x, k_one = linear.diagonal(dim1=1, dim2=2), linear[:, :, -1]
    own_rows = quadratic.diagonal(dim1=1, dim2=2).transpose(1, 2)  # row i of each G_i
    g_xx, g_x, g_one = own_rows.diagonal(dim1=1, dim2=2), own_rows[:, :, -1], quadratic[..., -1, -1]
    scales = torch.ones_like(k_x)
    if scale:
        curvature, slope = g_xx - g_x * g_x / g_one, k_x - g_x * k_one / g_one
        scales = (slope + (slope * slope + 4 * curvature * counts[:, None]).sqrt()) / (
            2 * curvature
        )
    offsets = (k_one - scales * g_x) / g_one
    return torch.cat([torch.diag_embed(scales), offsets[:, :, None]], dim=2)
