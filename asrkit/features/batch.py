"""Packed batches of features, and the way between them and padded ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from asrkit.devices import to_device, to_host
from asrkit.errors import AsrkitError, require
from asrkit.kernels.ragged import ranges
from asrkit.public import described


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


def unpad(padded: Tensor, lengths: Tensor | Sequence[int] | None) -> list[Tensor]:
    """The rows of floats [batch, time, ...], each cut to its length. By default they are whole."""
    require(
        isinstance(padded, Tensor) and padded.is_floating_point() and padded.dim() >= 2,
        f"a padded batch must be a tensor of floats [batch, time, ...], not {described(padded)}.",
    )
    rows = padded.unbind()
    if lengths is None:
        return list(rows)
    counts = _checked_lengths(lengths, *padded.shape[:2])
    return [row[:count] for row, count in zip(rows, counts, strict=True)]


def pad(packed: Tensor, lengths: np.ndarray) -> tuple[Tensor, Tensor]:
    """[total frames, ...] -> [batch, longest, ...] padded with zeros, and int64 lengths [batch]."""
    lengths, longest = lengths.astype(np.int64), int(lengths.max(initial=0))
    places = to_device(ranges(longest * np.arange(len(lengths)), lengths), packed.device)
    padded = packed.new_zeros((len(lengths) * longest, *packed.shape[1:]))
    padded = padded.index_copy_(0, places, packed).view(len(lengths), longest, *packed.shape[1:])
    return padded, to_device(lengths, packed.device)


def _checked_lengths(lengths: Tensor | Sequence[int], batch: int, longest: int) -> list[int]:
    expected = f"the lengths must be {batch} whole numbers, one for each row of the batch"
    try:
        counts = to_host(lengths) if isinstance(lengths, Tensor) else np.asarray(lengths)
    except (TypeError, ValueError):
        raise AsrkitError(f"{expected}, not {described(lengths)}.") from None
    require(
        counts.shape == (batch,) and (counts.dtype.kind in "iu" or not batch),
        f"{expected}, not {counts.dtype} of shape {list(counts.shape)}.",
    )
    if len(wrong := np.flatnonzero((counts < 0) | (counts > longest))):
        raise AsrkitError(
            f"the length of row {wrong[0]} is {counts[wrong[0]]}, but must be from 0 to {longest}, "
            "the size of the batch's second dimension."
        )
    return counts.tolist()
