"""Estimating fMLLR transforms from posteriors, in training and in decoding alike."""

import numpy as np
from torch import Tensor

from asrkit.devices import to_device
from asrkit.features.batch import Batch
from asrkit.gmm.statistics import frame_targets
from asrkit.recognizer.model import Model
from asrkit.seam import Posteriors
from asrkit.transforms.fmllr import (
    FmllrEstimate,
    FmllrOptions,
    FmllrStats,
    apply_transforms,
    estimate_fmllr,
)


def adapted(batch: Batch, transforms: Tensor | None) -> Batch:
    if transforms is None:
        return batch
    return batch.with_features(apply_transforms(batch.features, transforms, batch.speaker_frames))


def adapt(
    model: Model,
    batch: Batch,
    posteriors: Posteriors,
    options: FmllrOptions,
    current: Tensor | None,
) -> FmllrEstimate:
    """New transforms for an unadapted batch. The `current` ones share frames among Gaussians."""
    pdf_weights = np.ones(model.acoustic.num_pdfs, np.float32)
    pdf_weights[model.silence_pdfs] = options.silence_weight
    weights = posteriors.weights * to_device(
        np.repeat(pdf_weights, posteriors.counts), model.device
    )
    weighted = Posteriors(posteriors.frames, weights, posteriors.counts)
    targets = frame_targets(model.acoustic, adapted(batch, current).features, weighted)
    stats = FmllrStats.gather(batch.features, targets, batch.speaker_frames)
    return estimate_fmllr(stats, options, current)
