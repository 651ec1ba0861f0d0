"""Estimating fMLLR transforms from posteriors, in training and in decoding alike."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_device, to_host
from asrkit.errors import some_of
from asrkit.features.batch import Batch
from asrkit.gmm.model import DiagonalGmm
from asrkit.gmm.statistics import frame_targets
from asrkit.ragged import offsets_of
from asrkit.recognizer.model import Model
from asrkit.seam import Frames, OnDemand, Posteriors, take_frames
from asrkit.transforms.fmllr import (
    FmllrEstimate,
    FmllrOptions,
    FmllrStats,
    apply_transforms,
    estimate_fmllr,
)

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class AdaptedBatch:
    """A batch after its speakers' transforms, and the model that suits each frame. Is `Scores`.

    A model that was trained on full transforms does badly on anything less. So speakers who said
    too little for one stay with the unadapted model, and their smaller transform aims at that.
    """

    original: Batch
    transforms: Tensor | None
    features: Tensor
    adapted_model: DiagonalGmm
    unadapted_model: DiagonalGmm
    is_adapted: np.ndarray  # [frames]

    @classmethod
    def start(cls, batch: Batch, model: DiagonalGmm, transforms: Tensor | None) -> "AdaptedBatch":
        """With one model for all frames."""
        everywhere = np.zeros(len(batch.features), bool)
        return cls(batch, transforms, transformed(batch, transforms), model, model, everywhere)

    @property
    def lengths(self) -> np.ndarray:
        return self.original.lengths

    @property
    def num_pdfs(self) -> int:
        return self.adapted_model.num_pdfs

    @property
    def device(self) -> torch.device:
        return self.features.device

    def block(self, frames: Frames, pdfs: np.ndarray | None = None) -> Tensor:
        return self._by_model(frames, lambda model: model(take_frames(self.features, frames), pdfs))

    def on_demand(self, utterance: slice, columns: int) -> OnDemand | None:
        is_adapted = self.is_adapted[utterance][:1].any()
        model = self.adapted_model if is_adapted else self.unadapted_model
        return model.on_demand(self.features[utterance], columns)

    def switched_to(
        self, model: DiagonalGmm, posteriors: Posteriors, least: float
    ) -> "AdaptedBatch":
        """Use `model` for the speakers whose posteriors add up to `least` frames."""
        speaker_frames = self.original.speaker_frames
        weights = posteriors.weights.new_zeros(len(self.features))
        weights.index_add_(0, posteriors.frames, posteriors.weights)
        enough = np.add.reduceat(to_host(weights), offsets_of(speaker_frames)[:-1]) >= least
        return replace(self, adapted_model=model, is_adapted=np.repeat(enough, speaker_frames))

    def estimate(self, posteriors: Posteriors, options: FmllrOptions) -> FmllrEstimate:
        """New transforms of the original features. The present ones only share out each frame."""
        targets = self._by_model(slice(None), lambda m: frame_targets(m, self.features, posteriors))
        stats = FmllrStats.gather(self.original.features, targets, self.original.speaker_frames)
        return estimate_fmllr(stats, options, self.transforms)

    def with_transforms(self, transforms: Tensor) -> "AdaptedBatch":
        return replace(self, transforms=transforms, features=transformed(self.original, transforms))

    def _by_model(self, frames: Frames, compute: Callable[[DiagonalGmm], Tensor]) -> Tensor:
        mask = self.is_adapted[frames]
        if mask.all() or not mask.any():
            return compute(self.adapted_model if mask.any() else self.unadapted_model)
        choice = to_device(mask[:, None], self.device)
        return torch.where(choice, compute(self.adapted_model), compute(self.unadapted_model))


def transformed(batch: Batch, transforms: Tensor | None) -> Tensor:
    if transforms is None:
        return batch.features
    return apply_transforms(batch.features, transforms, batch.speaker_frames)


def weigh_silence(model: Model, posteriors: Posteriors, weight: float) -> Posteriors:
    """Silence says much about the room and little about the speaker."""
    pdf_weights = np.ones(model.acoustic.num_pdfs, np.float32)
    pdf_weights[model.silence_pdfs] = weight
    if weight == 0:
        kept = to_device(np.flatnonzero(np.repeat(pdf_weights, posteriors.counts)), model.device)
        counts = np.where(pdf_weights > 0, posteriors.counts, 0)
        return Posteriors(posteriors.frames[kept], posteriors.weights[kept], counts)
    factors = to_device(np.repeat(pdf_weights, posteriors.counts), model.device)
    return replace(posteriors, weights=posteriors.weights * factors)


def warn_of_backing_off(step: str, forms: dict[str, str]) -> None:
    if forms:
        speakers = some_of(f"{speaker} ({form})" for speaker, form in forms.items())
        logger.warning("%s: too little speech for a full fMLLR transform: %s", step, speakers)
