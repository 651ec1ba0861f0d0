"""Estimating the warps and the transforms of a batch's features."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asrkit.acoustic.adaptation.normalization import Normalization
from asrkit.acoustic.adaptation.outcome import Outcome
from asrkit.acoustic.adaptation.scores import AdaptedBatch
from asrkit.features.batch import Batch
from asrkit.kernels.ragged import offsets_of
from asrkit.model.model import Adaptation
from asrkit.seam import Posteriors
from asrkit.transforms.family import estimate_from_family
from asrkit.transforms.fmllr import FORMS, FmllrEstimate, FmllrStats, estimate_fmllr
from asrkit.transforms.projecting import estimate_projecting, speaker_covariances
from asrkit.transforms.vtln import WarpEstimate

_SPEAKERS_AT_ONCE = 40  # whose statistics are in memory


class Speakers(NamedTuple):
    """Consecutive speakers of a batch, with their features and `frame_targets`."""

    numbers: slice
    features: Tensor
    targets: Tensor
    frames: np.ndarray  # [speakers]

    def statistics(self) -> FmllrStats:
        return FmllrStats.gather(self.features, self.targets, self.frames)


def some_speakers_at_a_time(inputs: Batch, targets: Tensor) -> Iterator[Speakers]:
    sizes = inputs.speaker_frames
    offsets = offsets_of(sizes)
    for first in range(0, len(sizes), _SPEAKERS_AT_ONCE):
        last = min(first + _SPEAKERS_AT_ONCE, len(sizes))
        frames = slice(offsets[first], offsets[last])
        yield Speakers(
            slice(first, last), inputs.features[frames], targets[frames], sizes[first:last]
        )


def outcome_of_warps(estimate: WarpEstimate, base: Batch) -> Outcome:
    unwarped = dict.fromkeys(base.speakers[~estimate.is_warped].tolist(), "no warp")
    return Outcome(unwarped, estimate.warps, estimate.gain, estimate.frames)


def estimate_transforms(
    batch: AdaptedBatch, posteriors: Posteriors, adaptation: Adaptation
) -> tuple[Normalization, Outcome]:
    """New transforms of the warped features. The present ones only share out each frame."""
    options, linear, old = adaptation.options, adaptation.linear, batch.normalization
    projection = batch.front_end.transform if options.form == "projecting" else None
    front_end = batch.front_end if projection is None else batch.front_end.untransformed()
    inputs = front_end(batch.base, old.warps).grouped(options.by)
    start = old.transforms if old.by == options.by and not old.is_projecting else None
    values = []

    def estimate(some: Speakers) -> FmllrEstimate:
        stats = some.statistics()
        if linear is not None:
            found, own_values = estimate_from_family(
                stats, linear.family, options, linear.min_frames
            )
            values.append(own_values)
            return found
        if projection is not None:
            covariances = speaker_covariances(some.features, some.targets[:, 0], some.frames)
            return estimate_projecting(stats, covariances, projection.matrix, options)
        return estimate_fmllr(stats, options, None if start is None else start[some.numbers])

    parts = list(map(estimate, some_speakers_at_a_time(inputs, batch.targets(posteriors))))
    forms = np.concatenate([part.forms for part in parts])[inputs.speakers]
    outcome = Outcome.of_forms(batch.base.speakers, forms, FORMS.index(options.form))
    if linear is not None:
        found = np.concatenate(values)[inputs.speakers]
        is_warped = ~np.isnan(found)
        warps = np.where(is_warped, found, linear.family.values[linear.family.neutral])
        outcome = outcome_of_warps(WarpEstimate(warps, is_warped, 0, 0), batch.base).then(outcome)
    gain, frames = sum(part.gain for part in parts), sum(part.frames for part in parts)
    transforms = torch.cat([part.transforms for part in parts])
    normalization = Normalization(old.warps, transforms, options.by, projection is not None)
    return normalization, replace(outcome, gain=gain, frames=frames)
