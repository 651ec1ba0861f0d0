"""Where acoustic models and graphs meet: scores go one way, posteriors come back.

A batch is packed: its utterances lie end to end, and a frame is an index into the whole batch.
Whatever decides a shape (lengths, counts, choices of pdfs) is a numpy array on the host, so that
planning work never waits for the device.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_device, to_host
from asrkit.kernels.ragged import offsets_of, rows_of

Frames = slice | np.ndarray
ON_DEMAND_SIGNATURE = "void(int64, int64, int64, int64)"


def take_frames(values: Tensor, frames: Frames) -> Tensor:
    """Those rows of [frames, columns]. A slice copies nothing."""
    if isinstance(frames, slice):
        return values[frames]
    return values.index_select(0, to_device(frames, values.device))


class OnDemand(NamedTuple):
    """Compiled code that scores one pdf when a compiled search reaches it. For one thread.

    The C function `function(context, frame, pdf, column)` writes the pdf's scores at that frame of
    the utterance, and at some after it, to that column of `tile`. Frame t has the row t mod its
    length, and NaN where it has no score yet. The caller goes through the frames in order, and
    sets a row to NaN again as it leaves its frame.
    """

    tile: np.ndarray  # float32 [frames, at least the columns asked for]
    function: int
    context: int
    memory: object  # keeps alive what `context` points to


class Scores(Protocol):
    """The acoustic log-likelihoods of a batch, computed as a search asks for them."""

    @property
    def lengths(self) -> np.ndarray:
        """The number of frames in each utterance."""

    @property
    def num_pdfs(self) -> int: ...

    @property
    def device(self) -> torch.device: ...

    def block(self, frames: Frames, pdfs: np.ndarray | None = None) -> Tensor:
        """float32 [frames, pdfs], on `device`. `None` asks for every pdf."""

    def on_demand(self, utterance: slice, columns: int) -> OnDemand | None:
        """The same scores of one utterance's frames, if the model can give them pdf by pdf."""


class FrameModel(Protocol):
    """An acoustic model that scores each frame without its neighbours."""

    @property
    def num_pdfs(self) -> int: ...

    def __call__(self, features: Tensor, pdfs: np.ndarray | None = None) -> Tensor: ...

    def on_demand(self, features: Tensor, columns: int) -> OnDemand | None: ...


@dataclass(frozen=True)
class ModelScores:
    """Scores that a model computes on demand, so only the pdfs asked for cost anything."""

    model: FrameModel
    features: Tensor
    lengths: np.ndarray

    @property
    def num_pdfs(self) -> int:
        return self.model.num_pdfs

    @property
    def device(self) -> torch.device:
        return self.features.device

    def block(self, frames: Frames, pdfs: np.ndarray | None = None) -> Tensor:
        return self.model(take_frames(self.features, frames), pdfs)

    def on_demand(self, utterance: slice, columns: int) -> OnDemand | None:
        return self.model.on_demand(self.features[utterance], columns)


@dataclass(frozen=True)
class MatrixScores:
    """Scores that are already computed, as [frames, pdfs]."""

    matrix: Tensor
    lengths: np.ndarray

    @property
    def num_pdfs(self) -> int:
        return self.matrix.shape[1]

    @property
    def device(self) -> torch.device:
        return self.matrix.device

    def block(self, frames: Frames, pdfs: np.ndarray | None = None) -> Tensor:
        rows = take_frames(self.matrix, frames)
        return rows if pdfs is None else rows[:, to_device(pdfs.astype(np.int64), rows.device)]

    def on_demand(self, utterance: slice, columns: int) -> None:
        return None


@dataclass(frozen=True)
class Posteriors:
    """Weights on (frame, pdf) pairs, sorted by pdf. An alignment is weight 1 on one pdf a frame.

    Attributes:
        frames: int64 [entries], on the device.
        weights: float32 [entries], on the device.
        counts: [pdfs], how many of the entries each pdf has.
    """

    frames: Tensor
    weights: Tensor
    counts: np.ndarray

    @classmethod
    def build(
        cls,
        frames: np.ndarray,
        pdfs: np.ndarray,
        weights: np.ndarray,
        num_pdfs: int,
        device: torch.device,
    ) -> "Posteriors":
        """Sort entries by pdf, and drop those of weight zero."""
        kept = np.flatnonzero(weights)
        # With 16-bit keys numpy sorts by radix, ten times as fast.
        keys = pdfs[kept].astype(np.min_scalar_type(num_pdfs))
        order = kept[np.argsort(keys, kind="stable")]
        return cls(
            to_device(frames[order].astype(np.int64), device),
            to_device(weights[order].astype(np.float32), device),
            np.bincount(keys, minlength=num_pdfs),
        )

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The frames, pdfs and weights that `build` takes, on the host."""
        return to_host(self.frames), rows_of(self.counts), to_host(self.weights)

    def split(self, sizes: np.ndarray) -> Iterator["Posteriors"]:
        """For runs of that many frames, each counted from its own first frame."""
        frames, pdfs, weights = self.entries()
        runs, starts = rows_of(sizes)[frames], offsets_of(sizes)[:-1].tolist()
        cuts = offsets_of(np.bincount(runs, minlength=len(sizes)))[1:-1]
        setting = len(self.counts), self.frames.device
        for start, own in zip(starts, np.split(np.argsort(runs, kind="stable"), cuts), strict=True):
            yield self.build(frames[own] - start, pdfs[own], weights[own], *setting)
