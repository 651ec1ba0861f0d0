"""Shuffled frames from disk.

The speech is one stream, whose end runs into its start. Blocks of a few seconds are read in random
order into a buffer on the device, and chunks are drawn from there. A chunk may cross from one
utterance to the next, which spares all padding, and is mostly silence meeting silence.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_device
from asrkit.nnet.config import BatchConfig
from asrkit.ranks.world import world

FEATURE_TYPE, TARGET_TYPE = "<f2", "<i4"
_BLOCK_FRAMES, _BUFFER_FRAMES = 384, 1_000_000


class FrameBatch(NamedTuple):
    windows: Tensor  # [chunks, frames with their context, inputs]
    targets: Tensor  # [chunks, frames], the pdf of every stride-th one


class FrameFiles(NamedTuple):
    features: Path  # [frames, dimension]
    targets: Path  # [frames]
    frames: int
    dimension: int


@dataclass(frozen=True)
class FrameBatches:
    """All ranks get equally many batches, and different ones."""

    files: FrameFiles
    config: BatchConfig
    context: int

    def __len__(self) -> int:
        return sum(map(self._steps_of, self._buffers(np.arange(self._own_blocks))))

    def shuffled(self, seed: Sequence[int], first: int = 0) -> Iterator[FrameBatch]:
        """One pass over the stream, from the batch with that index on."""
        here, random, block = world(), np.random.default_rng(seed), self._span * self._block_chunks
        order = random.permutation(self._own_blocks * here.size)[here.rank :: here.size]
        starts = random.integers(self.files.frames) + block * order
        for number, own in enumerate(self._buffers(starts)):
            if first < self._steps_of(own):
                random = np.random.default_rng([*seed, here.rank, number])
                yield from self._from_buffer(own, random, first)
            first = max(first - self._steps_of(own), 0)

    @property
    def _span(self) -> int:
        return self.config.chunk_frames * self.config.stride

    @property
    def _block_chunks(self) -> int:
        return max(_BLOCK_FRAMES // self._span, 1)

    @property
    def _batch_chunks(self) -> int:
        return max(self.config.frames // self.config.chunk_frames, 2)  # one has no variance

    @property
    def _own_blocks(self) -> int:
        return -(-self.files.frames // (self._span * self._block_chunks * world().size))

    def _buffers(self, blocks: np.ndarray) -> list[np.ndarray]:
        most = max(_BUFFER_FRAMES // (self._span * self._block_chunks), 1)
        return np.array_split(blocks, -(-len(blocks) // most))

    def _steps_of(self, blocks: np.ndarray) -> int:
        return -(-len(blocks) * self._block_chunks // self._batch_chunks)

    def _from_buffer(
        self, starts: np.ndarray, random: np.random.Generator, first: int
    ) -> Iterator[FrameBatch]:
        files, stride, device = self.files, self.config.stride, world().device
        width = self._span * self._block_chunks + 2 * self.context
        rows = ((starts[:, None] + np.arange(width)) % files.frames).ravel()
        stored = np.memmap(files.features, FEATURE_TYPE, "r", shape=(files.frames, files.dimension))
        features = to_device(np.asarray(stored).take(rows, axis=0), device)
        pdfs = np.asarray(np.memmap(files.targets, TARGET_TYPE, "r"))[rows]
        targets = to_device(pdfs.astype(np.int64), device)
        del stored, rows

        chunks = random.permutation(len(starts) * self._block_chunks)
        blocks, places = np.divmod(chunks, self._block_chunks)
        shape = self._steps_of(starts), self._batch_chunks, 1
        firsts = to_device(np.resize(width * blocks + self._span * places, shape), device)
        window = to_device(np.arange(self._span - stride + 1 + 2 * self.context), device)
        centres = to_device(self.context + np.arange(0, self._span, stride), device)
        for step in range(first, len(firsts)):
            windows = features.index_select(0, (firsts[step] + window).flatten()).float()
            yield FrameBatch(
                windows.view(shape[1], len(window), -1), targets.take(firsts[step] + centres)
            )


def masked(windows: Tensor, fill: Tensor, most_frames: int, most_features: int) -> Tensor:
    """With a run of frames and a band of features of each chunk replaced by `fill` [inputs].

    Park et al., "SpecAugment", 2019.
    """
    if not (most_frames or most_features):
        return windows

    def runs(size: int, most: int) -> Tensor:
        draws = torch.rand(2, len(windows), 1, device=windows.device)
        widths = (draws[0] * (min(most, size) + 1)).floor()
        places = (
            torch.arange(size, device=windows.device) - (draws[1] * (size + 1 - widths)).floor()
        )
        return (places >= 0) & (places < widths)

    frames = runs(windows.shape[1], most_frames)
    features = runs(windows.shape[2], most_features)
    return torch.where(frames[:, :, None] | features[:, None], fill, windows)


def warped(banks: Tensor, centres: Tensor, low: float, high: float) -> Tensor:
    """Filter banks [chunks, frames, bins], with each chunk's frequencies times a random factor.

    `centres` [bins] are in Hz. Jaitly and Hinton, "Vocal tract length perturbation", 2013.
    """
    factors = low * (high / low) ** torch.rand(len(banks), 1, device=banks.device)
    sources = (centres / factors).clamp(centres[0], centres[-1])
    above = torch.searchsorted(centres, sources).clamp(min=1)
    shares = (sources - centres[above - 1]) / (centres[above] - centres[above - 1])
    lower, upper = (banks.gather(2, x[:, None].expand_as(banks)) for x in (above - 1, above))
    return lower.lerp(upper, shares[:, None])
