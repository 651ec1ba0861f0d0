"""A network's scores for a batch. Unlike a GMM's, they depend on each frame's neighbours."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import block_size, to_device
from asrkit.nnet.model import Network
from asrkit.parallel import ordered_map
from asrkit.ragged import offsets_of
from asrkit.seam import Frames, take_frames

_PIECE_FRAMES = 1024


@dataclass(frozen=True)
class NetworkScores:
    """Is `Scores`. The network must be in evaluation mode."""

    network: Network
    features: Tensor
    lengths: np.ndarray

    @property
    def num_pdfs(self) -> int:
        return self.network.num_pdfs

    @property
    def device(self) -> torch.device:
        return self.features.device

    def block(self, frames: Frames, pdfs: np.ndarray | None = None) -> Tensor:
        if isinstance(frames, slice):
            frames = np.arange(*frames.indices(len(self.features)))
        if not len(frames):
            return self.features.new_zeros((0, self.num_pdfs if pdfs is None else len(pdfs)))
        wanted, places = np.unique(frames, return_inverse=True)
        utterances = self._offsets.searchsorted(wanted, "right") - 1
        firsts = wanted[utterances.searchsorted(utterances)]
        pieces = (wanted - firsts) // block_size(_PIECE_FRAMES, self.device)
        cuts = 1 + np.flatnonzero(np.diff(utterances) | np.diff(pieces))
        parts = list(ordered_map(lambda own: self._piece(own, pdfs), np.split(wanted, cuts)))
        result = parts[0] if len(parts) == 1 else torch.cat(parts)
        return result if np.array_equal(wanted, frames) else take_frames(result, places)

    def on_demand(self, utterance: slice, columns: int) -> None:
        return None

    @cached_property
    def _offsets(self) -> np.ndarray:
        return offsets_of(self.lengths)

    @torch.no_grad()
    def _piece(self, frames: np.ndarray, pdfs: np.ndarray | None) -> Tensor:
        """Of ascending frames in one utterance."""
        network, end = self.network, self._offsets.searchsorted(frames[0], "right")
        span = np.array([[frames[0], frames[-1] + 1]])
        windows = network.windows(self.features, self._offsets[None, end - 1 : end + 1], span)
        scores = network(windows)[0].sub_(network.log_priors)
        if len(frames) < len(scores):
            scores = take_frames(scores, frames - frames[0])
        if pdfs is None:
            return scores
        return scores.gather(
            1, to_device(pdfs.astype(np.int64), self.device).expand(len(scores), -1)
        )
