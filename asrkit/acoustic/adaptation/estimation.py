"""Estimating the warps, transforms and means of a batch's speakers from its posteriors."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from asrkit.acoustic.adaptation.methods import Adaptation, Regression
from asrkit.acoustic.adaptation.outcome import Outcome
from asrkit.acoustic.adaptation.scores import AdaptedBatch, Normalization
from asrkit.features.batch import Batch
from asrkit.gmm.model import Gmm
from asrkit.gmm.precision import in_precision
from asrkit.gmm.statistics import gaussian_sums
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import offsets_of, rows_of
from asrkit.seam import FrameModel, Posteriors
from asrkit.transforms.class_fmllr import ClassTransformed, estimate_class_fmllr
from asrkit.transforms.family import estimate_from_family
from asrkit.transforms.fmllr import (
    FORMS,
    NONE,
    FmllrEstimate,
    FmllrOptions,
    FmllrStats,
    estimate_fmllr,
)
from asrkit.transforms.means import estimate_mllr
from asrkit.transforms.projecting import estimate_projecting, speaker_covariances
from asrkit.transforms.vtln import WarpEstimate

_SPEAKERS_AT_ONCE = 40  # whose statistics are in memory
_LONGEST_STATE_FRAMES = 100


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


def adapt_by_class(
    batch: AdaptedBatch,
    posteriors: Posteriors,
    regression: Regression,
    options: FmllrOptions,
    precision: str,
) -> tuple[AdaptedBatch, Outcome]:
    """A model for each speaker, by regression classes, on top of any adapted features."""
    options = options._replace(form="offset" if regression.method == "mllr_offset" else "full")
    setting = regression.tree, regression.class_frames, options
    base, offsets = batch.base, offsets_of(batch.lengths)
    # A speaker's utterances may be with different GMMs, each of which is adapted on its own.
    keys = np.column_stack([base.speakers, batch.owners[offsets[:-1]]])
    firsts = np.flatnonzero(np.diff(keys, axis=0, prepend=-1).any(1))
    sizes = np.diff(offsets[firsts], append=offsets[-1])

    def adapt(task: tuple[int, Tensor, Posteriors]) -> tuple[FrameModel, int, float]:
        owner, features, own = task
        gmm = cast(Gmm, batch.models[owner])
        if not own.counts.any():
            return gmm, NONE, 0.0
        if regression.method == "fmllr":
            found, classes = estimate_class_fmllr(gmm, features, own, *setting)
            return ClassTransformed(gmm, classes, found.transforms), found.forms.max(), found.gain
        means = estimate_mllr(gmm, gaussian_sums(gmm, features, own), *setting)
        return in_precision(means.model, precision), means.form, means.gain

    parts = batch.features.split(sizes.tolist()), posteriors.split(sizes)
    tasks = zip(keys[firsts, 1].tolist(), *parts, strict=True)
    models, forms, gains = zip(*ordered_map(adapt, tasks), strict=True)
    name = "fMLLR by class: " if regression.method == "fmllr" else "MLLR: "
    outcome = Outcome.of_forms(keys[firsts, 0], np.array(forms), FORMS.index(options.form), name)
    outcome = replace(outcome, gain=sum(gains), frames=float(posteriors.weights.sum()))
    return replace(batch, models=models, owners=rows_of(sizes)), outcome


def trusted(
    posteriors: Posteriors,
    silence_pdfs: np.ndarray,
    silence_weight: float = 0.0,
    min_confidence: float = 0.0,
) -> Posteriors:
    """The posteriors to adapt by. Silence says much about the room and little about the speaker.

    A posterior is the confidence in its state, so what is kept stays weighted by that.
    """
    frames, pdfs, weights = posteriors.entries()
    factors = np.ones(len(posteriors.counts), np.float32)
    factors[silence_pdfs] = silence_weight
    weights = weights * factors[pdfs] * (weights >= min_confidence)
    weights[_is_stalled(frames, pdfs, weights)] = 0
    return Posteriors.build(frames, pdfs, weights, len(factors), posteriors.frames.device)


def _is_stalled(frames: np.ndarray, pdfs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Which entries hold one pdf for longer than speech does, as a search that is stuck would."""
    is_stalled, sure = np.zeros(len(frames), bool), np.flatnonzero(weights > 0.5)
    goes_on = (np.diff(frames[sure], prepend=-2) == 1) & (np.diff(pdfs[sure], prepend=-1) == 0)
    runs = np.cumsum(~goes_on)
    is_stalled[sure] = np.bincount(runs)[runs] > _LONGEST_STATE_FRAMES
    return is_stalled


def sums_by_speaker(posteriors: Posteriors, speaker_frames: np.ndarray) -> np.ndarray:
    frames, _, weights = posteriors.entries()
    return np.bincount(rows_of(speaker_frames)[frames], weights, len(speaker_frames))
