"""An SGMM's scores for a batch whose speakers have vectors."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from asrkit.features.batch import Batch
from asrkit.kernels.ragged import offsets_of
from asrkit.seam import Frames, OnDemand, Posteriors, take_frames
from asrkit.sgmm.model import Sgmm


@dataclass(frozen=True)
class SgmmScores:
    """Is `Scores`, and all that statistics need besides posteriors."""

    model: Sgmm
    batch: Batch
    selection: np.ndarray  # [frames, K]
    vectors: Tensor  # [speakers, T]

    @classmethod
    def start(cls, model: Sgmm, batch: Batch, selection: np.ndarray | None = None) -> "SgmmScores":
        """With zero vectors."""
        vectors = batch.features.new_zeros((len(batch.speaker_frames), model.speaker_dimension))
        selection = model.select(batch.features) if selection is None else selection
        return cls(model, batch, selection, vectors)

    @property
    def lengths(self) -> np.ndarray:
        return self.batch.lengths

    @property
    def num_pdfs(self) -> int:
        return self.model.num_pdfs

    @property
    def device(self) -> torch.device:
        return self.model.device

    def speakers_at(self, frames: np.ndarray) -> np.ndarray:
        return np.cumsum(self.batch.speaker_frames).searchsorted(frames, "right")

    def block(self, frames: Frames, pdfs: np.ndarray | None = None) -> Tensor:
        if isinstance(frames, slice):
            frames = np.arange(*frames.indices(len(self.selection)))
        speakers, parts = self.speakers_at(frames), []
        for speaker in np.unique(speakers).tolist() or [0]:
            own = frames[speakers == speaker]
            features = take_frames(self.batch.features, own)
            parts.append(self.model(features, pdfs, self.selection[own], self.vectors[speaker]))
        if len(parts) == 1:
            return parts[0]
        return take_frames(torch.cat(parts), np.argsort(np.argsort(speakers, kind="stable")))

    def on_demand(self, utterance: slice, columns: int) -> OnDemand | None:
        if utterance.start == utterance.stop:
            return None
        vector = self.vectors[int(self.speakers_at(utterance.start))]
        features, selection = self.batch.features[utterance], self.selection[utterance]
        return self.model.on_demand(features, columns, selection, vector)

    def in_parts(
        self, posteriors: Posteriors, speakers: int
    ) -> Iterator[tuple["SgmmScores", Posteriors]]:
        """That many speakers at a time."""
        count = len(self.vectors)
        if count <= speakers:
            yield self, posteriors
            return
        firsts = np.append(np.arange(0, count, speakers), count)
        edges = offsets_of(self.batch.speaker_frames)[firsts]
        for index, own in enumerate(posteriors.split(np.diff(edges))):
            run, frames = (
                slice(*firsts[index : index + 2].tolist()),
                slice(*edges[index : index + 2]),
            )
            setting = self.batch.of_speakers(run), self.selection[frames], self.vectors[run]
            yield SgmmScores(self.model, *setting), own
