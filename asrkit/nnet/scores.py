"""A network's scores for a batch. Unlike a GMM's, they depend on each frame's neighbours."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import block_size, to_device
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import offsets_of, ranges
from asrkit.nnet.model import Network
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
        pieces = (wanted - firsts) // _PIECE_FRAMES
        begins = np.append(0, 1 + np.flatnonzero(np.diff(utterances) | np.diff(pieces)))
        counts = np.diff(begins, append=len(wanted))
        spans = np.column_stack([wanted[begins], wanted[begins + counts - 1] + 1])
        groups = list(self._groups(spans[:, 1] - spans[:, 0]))

        def score(group: np.ndarray) -> Tensor:
            own = wanted[ranges(begins[group], counts[group])]
            return self._pieces(spans[group], own, counts[group], pdfs)

        parts = list(ordered_map(score, groups))
        result = parts[0] if len(parts) == 1 else torch.cat(parts)
        order, rows = np.concatenate(groups), np.empty(len(wanted), int)
        rows[ranges(begins[order], counts[order])] = np.arange(len(wanted))
        is_in_order = np.array_equal(rows[places], np.arange(len(result)))
        return result if is_in_order else take_frames(result, rows[places])

    def on_demand(self, utterance: slice, columns: int) -> None:
        return None

    @cached_property
    def _offsets(self) -> np.ndarray:
        return offsets_of(self.lengths)

    def _groups(self, lengths: np.ndarray) -> Iterator[np.ndarray]:
        """The pieces that go through the network together: one on a CPU, many on a GPU.

        Short ones are padded to the longest, unless the module is a user's, which might see that.
        """
        if self.device.type == "cpu":
            yield from np.arange(len(lengths))[:, None]
            return
        waiting = np.argsort(-lengths, kind="stable")
        while len(waiting):
            longest = lengths[waiting[0]]
            shortest = longest if self.network.config.module else longest // 2
            group = waiting[: max(block_size(_PIECE_FRAMES, self.device) // longest, 1)]
            group = group[lengths[group] >= shortest]
            waiting = waiting[len(group) :]
            yield group

    @torch.no_grad()
    def _pieces(
        self, spans: np.ndarray, frames: np.ndarray, counts: np.ndarray, pdfs: np.ndarray | None
    ) -> Tensor:
        """The scores of those frames, of which each of the `spans` [pieces, 2] has that many."""
        network, ends = self.network, self._offsets.searchsorted(spans[:, 0], "right")
        utterances = np.column_stack([self._offsets[ends - 1], self._offsets[ends]])
        padded = network(network.windows(self.features, utterances, spans))
        scores = padded.flatten(0, 1).sub_(network.log_priors)
        if len(frames) < len(scores):
            shifts = padded.shape[1] * np.arange(len(spans)) - spans[:, 0]
            scores = take_frames(scores, frames + shifts.repeat(counts))
        if pdfs is None:
            return scores
        return scores.gather(
            1, to_device(pdfs.astype(np.int64), self.device).expand(len(scores), -1)
        )
