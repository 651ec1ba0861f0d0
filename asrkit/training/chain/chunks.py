"""The batches that a chain model learns from: chunks of aligned speech, or whole utterances."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from asrkit.devices import to_device
from asrkit.features.normalization import SlidingMean
from asrkit.graph.training import training_graphs
from asrkit.kernels.ragged import offsets_of
from asrkit.lang.language import Language
from asrkit.nnet.factorized import SUBSAMPLING
from asrkit.ranks.world import world
from asrkit.sequence.lattice_free.numerators import Numerators
from asrkit.training.chain.config import SHORTEST_CHUNK_FRAMES, ChainStageConfig
from asrkit.training.chain.hmms import ChainHmms
from asrkit.training.copies import Example


class Spoken(NamedTuple):
    """An utterance, or a copy of one, with what is known of its words."""

    example: Example
    utterance: int  # among this rank's
    words: np.ndarray
    stretch: float  # the utterance's frames for each of the copy's
    pause: range  # the frames of the copy that are well within its longest pause


class _Chunk(NamedTuple):
    spoken: Spoken
    frames: np.ndarray  # of the copy
    heard: int  # of those, how many come first only to give the sliding mean its past


class ChainBatch(NamedTuple):
    features: Tensor  # [frames, mel bins], normalised
    lengths: np.ndarray
    numerators: Numerators
    weight: float  # one over the mean frames of scores in a batch of its iteration


class Chunks:
    """Batches that are spread evenly over some speech. Those in a batch are about equally long."""

    def __init__(
        self,
        speech: list[Spoken],
        read: Callable[[Example, range], np.ndarray],  # those rows of its features
        config: ChainStageConfig,
        hmms: ChainHmms,
        language: Language,
    ) -> None:
        self._speech, self._read, self._config = speech, read, config
        self._hmms, self._language = hmms, language
        self._lengths = np.array([each.example.frames for each in speech], int)
        self._sizes = self._lengths
        if hmms.timed is not None:
            self._sizes = np.minimum(self._lengths, config.batch.chunk_frames)

    @property
    def count(self) -> float:
        """How many chunks cover the utterances once, without their copies."""
        is_original = np.array([not each.example.copy for each in self._speech], bool)
        return float((self._lengths / self._sizes)[is_original].sum())

    def batches(
        self, mean: SlidingMean, steps: int, entropy: list[int], first: int = 0
    ) -> Iterator[ChainBatch]:
        random = np.random.default_rng([*entropy, world().rank])
        count = steps * self._config.batch.chunks
        edges = np.append(0.0, np.cumsum(self._lengths / self._sizes))
        points = (np.arange(count) + random.random()) / count * edges[-1]
        chosen = edges.searchsorted(points, "right") - 1
        lengths, sizes = self._lengths[chosen], self._sizes[chosen]
        centres = ((points - edges[chosen]) * sizes + random.uniform(-1, 1, count)).astype(int)
        kinds = random.random(count) if self._hmms.timed else np.ones(count)
        is_clip = kinds < self._config.augment.clip_share
        shorter = random.integers(SHORTEST_CHUNK_FRAMES, self._config.batch.chunk_frames + 1, count)
        sizes = np.where(is_clip, np.minimum(sizes, shorter), sizes)
        starts = (centres - sizes // 2).clip(0, lengths - sizes)
        is_pause = random.random(count) < self._config.batch.pause_share * bool(self._hmms.timed)
        heard = np.where(is_clip, 0, np.minimum(starts, SlidingMean.FRAMES))
        table = np.column_stack([chosen, starts, sizes, heard, is_pause])
        order = random.permutation(np.lexsort((random.random(count), sizes)).reshape(steps, -1))
        weight = SUBSAMPLING * steps / sizes.sum()
        for rows in order[first:]:
            yield self._batch([self._chunk(*row) for row in table[rows].tolist()], mean, weight)

    def _chunk(self, index: int, start: int, size: int, heard: int, is_pause: bool) -> _Chunk:
        spoken = self._speech[index]
        if is_pause and spoken.pause:
            frames = np.arange(spoken.pause.start, spoken.pause.stop)
            return _Chunk(spoken, np.pad(frames, (0, size), "symmetric")[:size], 0)
        return _Chunk(spoken, np.arange(start - heard, start + size), heard)

    def _batch(self, chunks: list[_Chunk], mean: SlidingMean, weight: float) -> ChainBatch:
        def read(chunk: _Chunk) -> np.ndarray:
            rows = range(int(chunk.frames[0]), int(chunk.frames.max()) + 1)
            return self._read(chunk.spoken.example, rows)[chunk.frames - rows.start]

        device = mean.prior.device
        read_lengths = np.array([len(each.frames) for each in chunks])
        features = to_device(np.concatenate(list(map(read, chunks))), device).float()
        kept = [np.arange(each.heard, len(each.frames)) for each in chunks]
        rows = np.concatenate([x + n for x, n in zip(kept, offsets_of(read_lengths), strict=False)])
        features = mean(features, read_lengths)[to_device(rows, device)]
        return ChainBatch(
            features, np.array(list(map(len, kept))), self._numerators(chunks), weight
        )

    def _numerators(self, chunks: list[_Chunk]) -> Numerators:
        if self._hmms.timed is None:
            transcripts = [each.spoken.words for each in chunks]
            return Numerators(training_graphs(transcripts, self._language, self._hmms.transitions))
        places = [
            (each.frames[each.heard :: SUBSAMPLING] + SUBSAMPLING / 2) * each.spoken.stretch
            for each in chunks
        ]
        return self._hmms.timed.numerators(
            np.array([each.spoken.utterance for each in chunks]),
            np.concatenate(places).astype(int),
            np.array(list(map(len, places))),
        )
