"""The scores of a batch whose speakers have features, and perhaps models, of their own."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_device
from asrkit.features.batch import Batch
from asrkit.features.front_end import FrontEnd
from asrkit.gmm.model import Gmm
from asrkit.gmm.statistics import frame_targets
from asrkit.seam import FrameModel, Frames, ModelScores, OnDemand, Posteriors, Scores, take_frames
from asrkit.transforms.fmllr import apply_transforms


@dataclass(frozen=True, eq=False)
class Normalization:
    """The warps and the transforms that were found for the speakers of a batch."""

    warps: np.ndarray | None = None  # [utterances] of factors
    transforms: Tensor | None = None  # [speakers or utterances, dim, inputs + 1]
    by: str = "speaker"  # who has a transform; or "utterance"
    is_projecting: bool = False  # the transforms take the place of the front end's own

    def features(self, front_end: FrontEnd, base: Batch) -> Tensor:
        if self.transforms is None:
            return front_end(base, self.warps).features
        if self.is_projecting:
            front_end = front_end.untransformed()
        inputs = front_end(base, self.warps).grouped(self.by)
        return apply_transforms(inputs.features, self.transforms, inputs.speaker_frames)


@dataclass(frozen=True)
class AdaptedBatch:
    """`Scores` in which frame t is scored by `models[owners[t]]`, one model for an utterance.

    The owner after the last of the `models` is `last`, which has features of its own.
    """

    front_end: FrontEnd
    base: Batch
    normalization: Normalization
    features: Tensor
    models: tuple[FrameModel, ...]
    owners: np.ndarray
    is_adapted: np.ndarray  # [frames]: whether its features suit an adaptively trained model
    last: Scores | None = None

    @classmethod
    def start(
        cls,
        front_end: FrontEnd,
        base: Batch,
        model: Gmm,
        normalization: Normalization,
        features: Tensor | None = None,
    ) -> "AdaptedBatch":
        """A batch with one model for all frames. `features` are the normalized ones, if known."""
        features = normalization.features(front_end, base) if features is None else features
        owners, is_adapted = np.zeros(len(features), int), np.zeros(len(features), bool)
        return cls(front_end, base, normalization, features, (model,), owners, is_adapted)

    @property
    def lengths(self) -> np.ndarray:
        return self.base.lengths

    @property
    def num_pdfs(self) -> int:
        return self.models[0].num_pdfs

    @property
    def device(self) -> torch.device:
        return self.features.device

    def block(self, frames: Frames, pdfs: np.ndarray | None = None) -> Tensor:
        owners = self.owners[frames]
        if len(present := np.unique(owners).tolist()) <= 1:
            return self._scores_of(present[0] if present else 0).block(frames, pdfs)
        chosen = (
            np.arange(*frames.indices(len(self.owners))) if isinstance(frames, slice) else frames
        )
        parts = [self._scores_of(owner).block(chosen[owners == owner], pdfs) for owner in present]
        return take_frames(torch.cat(parts), np.argsort(np.argsort(owners, kind="stable")))

    def on_demand(self, utterance: slice, columns: int) -> OnDemand | None:
        return self._scores_of(self.owners[utterance][:1].sum()).on_demand(utterance, columns)

    def _scores_of(self, owner: int) -> Scores:
        if owner < len(self.models):
            return ModelScores(self.models[owner], self.features, self.lengths)
        assert self.last is not None
        return self.last

    def normalized(self, normalization: Normalization) -> "AdaptedBatch":
        features = normalization.features(self.front_end, self.base)
        return replace(self, normalization=normalization, features=features)

    def targets(self, posteriors: Posteriors) -> Tensor:
        """`frame_targets`, each frame under its own model. Those must all be GMMs."""
        result = None
        for owner in np.unique(self.owners).tolist():
            own = frame_targets(cast(Gmm, self.models[owner]), self.features, posteriors)
            mask = to_device(self.owners[:, None] == owner, self.device)
            result = own if result is None else torch.where(mask, own, result)
        assert result is not None
        return result
