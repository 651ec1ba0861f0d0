"""What a head learns from: a frozen encoder's stored embeddings, or else the audio itself."""

from collections.abc import Callable, Iterator
from dataclasses import asdict

import numpy as np
import torch
from torch import Tensor

from asrkit.acoustic.encoder import EncoderSystem, head_scores
from asrkit.devices import batch_frames, to_device
from asrkit.encoder.pretrained import (
    FRAMES_AN_EMBEDDING,
    Encoder,
    EncoderIdentity,
    count_embeddings,
    windows,
)
from asrkit.features.config import CorruptionConfig
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import group_rows, offsets_of, ranges
from asrkit.pipeline.cache import Artifact, Cache
from asrkit.ranks.world import world
from asrkit.seam import Scores
from asrkit.speech.store import FeatureStore
from asrkit.training.copies import (
    Analysis,
    Example,
    StoredCopies,
    example_of,
    examples_of,
    read_samples,
    store_copies,
)
from asrkit.training.encoder.config import EncoderStageConfig
from asrkit.training.nnet.loop import is_mixed
from asrkit.training.shards import Shard
from asrkit.training.stages import TrainingData

_SHORT_WINDOW_EMBEDDINGS = 40, 300  # the range of their length


def encode_set(
    cache: Cache,
    name: str,
    samples: Artifact,
    identity: EncoderIdentity,
    stage: EncoderStageConfig,
    seed: int,
) -> tuple[Artifact, ...]:
    """The steps that store the embeddings of a set, and then those of each of its copies."""
    config = stage.augment
    precision = "bfloat16" if is_mixed(stage.loop, world().device) else "float32"

    def load() -> Analysis:
        encoder = Encoder(identity).to(world().device).in_precision(precision)

        def encode(example: Example, audio: Tensor) -> Tensor:
            random, longest = example.random(seed, 2), len(audio) + 1
            if example.copy and random.random() < config.clip_share:
                longest = FRAMES_AN_EMBEDDING * int(random.integers(*_SHORT_WINDOW_EMBEDDINGS))
            return torch.cat([encoder(audio[x.frames]) for x in windows(len(audio), longest, 0)])

        return encode

    encoder = asdict(identity) | {"source": None, "revision": None}
    settings = {"encoder": encoder, "precision": precision}
    return store_copies(cache, f"embeddings {name}", samples, config, seed, settings, load)


class EncoderReader(torch.nn.Module):
    """The part of a system that learns, and what it reads of the training speech.

    That is the stored embeddings if `data` has them, and else the audio.
    """

    uses_all_parameters = True

    def __init__(
        self,
        system: EncoderSystem,
        data: TrainingData,
        augment: CorruptionConfig | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.system = system
        self.is_frozen = bool(data.copies)
        self._store = FeatureStore(data.features.folder)
        self._augment = augment or CorruptionConfig()
        self._seed = seed
        self._copies = StoredCopies(data.copies)

    def read(self, example: Example, embeddings: range | None = None) -> Tensor:
        """The input for those of an example's embeddings, or for all of them."""
        embeddings = embeddings or range(count_embeddings(example.frames))
        if self.is_frozen:
            values = self._copies.read(example, embeddings)
        else:
            samples = read_samples(self._store, example, self._augment, self._seed)
            values = samples[
                FRAMES_AN_EMBEDDING * embeddings.start : FRAMES_AN_EMBEDDING * embeddings.stop
            ]
        return to_device(values, self.system.device)

    def embeddings(self, inputs: Tensor) -> Tensor:
        return inputs if self.is_frozen else self.system.encoder(inputs)

    def forward(self, inputs: list[Tensor], frames: np.ndarray) -> Tensor:
        """The log posteriors of those frames, which are counted as for `Head.forward`."""
        return self.system.head([self.embeddings(each) for each in inputs], frames)

    @property
    def module(self) -> torch.nn.Module:
        return self

    def log_likelihoods(
        self, forward: Callable[..., Tensor], utterances: list[tuple[Shard, int]]
    ) -> Tensor:
        """[frames, pdfs] of whole utterances end to end, without dropout."""
        examples = [example_of(*each) for each in utterances]
        lengths = np.array([each.frames for each in examples])
        starts = offsets_of(lengths + lengths % FRAMES_AN_EMBEDDING)[:-1]
        inputs = list(map(self.eval().read, examples))
        return forward(inputs, ranges(starts, lengths)) - self.system.head.log_priors

    def scores_in_runs(self, shard: Shard) -> Iterator[tuple[slice, Scores]]:
        """Runs of a shard's utterances and their scores. One speaker may have many hours."""
        system = self.system.eval()

        @torch.no_grad()
        def hidden(example: Example) -> Tensor:
            return system.head.hidden([self.embeddings(self.read(example))])[: example.frames]

        examples = examples_of(shard)
        for run in group_rows(shard.lengths, batch_frames(system.device)):
            parts = list(ordered_map(hidden, examples[run]))
            yield run, head_scores(system.head, torch.cat(parts), shard.lengths[run])
