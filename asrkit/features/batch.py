"""A packed batch of features."""

from typing import NamedTuple

import numpy as np
from torch import Tensor


class Batch(NamedTuple):
    """Utterances end to end, sorted by speaker. A batch holds all that its speakers said."""

    features: Tensor  # [frames, dim]
    lengths: np.ndarray  # [utterances]
    speakers: np.ndarray  # [utterances], ascending from 0 without gaps

    @property
    def speaker_frames(self) -> np.ndarray:
        return np.bincount(self.speakers, self.lengths).astype(np.int64)

    def with_features(self, features: Tensor) -> "Batch":
        return self._replace(features=features)

    def grouped(self, by: str) -> "Batch":
        """With each "utterance" as a speaker of its own, or else as it is."""
        return self._replace(speakers=np.arange(len(self.lengths))) if by == "utterance" else self

    def of_speakers(self, speakers: slice) -> "Batch":
        first, last = self.speakers.searchsorted([speakers.start, speakers.stop]).tolist()
        lengths, start = self.lengths[first:last], int(self.lengths[:first].sum())
        features = self.features[start : start + int(lengths.sum())]
        return Batch(features, lengths, self.speakers[first:last] - speakers.start)
