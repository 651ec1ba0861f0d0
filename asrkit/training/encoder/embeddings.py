"""What a head learns from: a frozen encoder's stored embeddings, or else the audio itself."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asrkit.acoustic.encoder import EncoderSystem, head_scores
from asrkit.devices import batch_frames, to_device, to_host
from asrkit.encoder.pretrained import (
    FRAMES_AN_EMBEDDING,
    Encoder,
    EncoderIdentity,
    count_embeddings,
    windows,
)
from asrkit.features.config import CorruptionConfig
from asrkit.features.corruption import corrupt
from asrkit.io.stored import Fields, Format
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import group_rows, offsets_of, ranges
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.pipeline.progress import track
from asrkit.ranks.world import is_leader, leader_sum, own_share, world
from asrkit.seam import Scores
from asrkit.speech.store import FeatureStore
from asrkit.training.shards import Shard
from asrkit.training.stages import TrainingData

_VERSION = 1
_INDEX, _INDEX_FILE = Format("asrkit-embeddings", 1), "index.safetensors"
_TYPE = np.dtype("<f2")
_HOST = torch.device("cpu")
_SHORT_WINDOW_EMBEDDINGS = 40, 300  # the range of their length


class Example(NamedTuple):
    """An utterance of a feature store as it is (copy 0), or one of its corrupted copies."""

    name: str
    place: int  # in the store
    copy: int
    frames: int

    def random(self, seed: int, purpose: int) -> np.random.Generator:
        return np.random.default_rng([seed, zlib.crc32(self.name.encode()), self.copy, purpose])

    def corrupted(self, copy: int, config: CorruptionConfig, seed: int) -> "Example | None":
        """That copy of it. If `config.copies` has a fraction, only that share has the last."""
        example = self._replace(copy=copy)
        random = example.random(seed, 0)
        if random.random() >= config.copies - (copy - 1):
            return None
        speed = np.exp(random.uniform(*np.log(config.speeds)))
        return example._replace(frames=max(round(self.frames / speed), 1))


def read_samples(
    store: FeatureStore, example: Example, config: CorruptionConfig, seed: int
) -> np.ndarray:
    """[frames, the samples of 10 ms]."""
    samples = to_host(store.batch(slice(example.place, example.place + 1), _HOST).features)
    if not example.copy:
        return samples
    shift, random = samples.shape[1], example.random(seed, 1)
    size = example.frames * shift
    return corrupt(samples.ravel(), 100 * shift, size, config, random).reshape(-1, shift)


def encode_set(
    cache: Cache,
    name: str,
    samples: Artifact,
    identity: EncoderIdentity,
    config: CorruptionConfig,
    seed: int,
) -> tuple[Artifact, ...]:
    """The steps that store the embeddings of a set, and then those of each of its copies."""

    def step(copy: int) -> Artifact:
        def work(workspace: Workspace) -> None:
            store = FeatureStore(samples.folder)
            examples = _examples(store)
            if copy:
                examples = [x for each in examples if (x := each.corrupted(copy, config, seed))]
            _write_embeddings(workspace, store, examples, Encoder(identity), config, seed)

        inputs: Fields = {"samples": samples.digest, "device": world().device.type}
        inputs |= {"encoder": asdict(identity) | {"source": None, "revision": None}}
        if copy:
            share = min(config.copies - (copy - 1), 1)
            inputs |= {"copy": [copy, seed, asdict(config) | {"copies": share}]}
        called = f"embeddings {name}" + f" copy {copy}" * bool(copy)
        return cache.shared_step(called, _VERSION, inputs, work)

    return tuple(map(step, range(1 + config.most_copies)))


def _examples(store: FeatureStore) -> list[Example]:
    said = store.supervisions([slice(0, len(store.lengths))])
    return [Example(x.id, i, 0, int(store.lengths[i])) for i, x in enumerate(said)]


def _write_embeddings(
    workspace: Workspace,
    store: FeatureStore,
    examples: list[Example],
    encoder: Encoder,
    config: CorruptionConfig,
    seed: int,
) -> None:
    """Each rank writes a file of its own, since they are too large to send to the leader."""
    here = world()
    encoder.to(here.device)

    @torch.no_grad()
    def encode(example: Example) -> np.ndarray:
        samples = to_device(read_samples(store, example, config, seed), here.device)
        random = example.random(seed, 2)
        longest = len(samples) + 1
        if example.copy and random.random() < config.clip_share:
            longest = FRAMES_AN_EMBEDDING * int(random.integers(*_SHORT_WINDOW_EMBEDDINGS))
        parts = [encoder(samples[each.frames]) for each in windows(len(samples), longest, 0)]
        return to_host(torch.cat(parts).half())

    own = examples[own_share(np.array([each.frames for each in examples], int))]
    with (workspace.folder / f"{here.rank}.f16").open("wb") as file:
        for embeddings in track(ordered_map(encode, own), workspace.name, len(own)):
            file.write(embeddings.astype(_TYPE, copy=False).data)
    starts = offsets_of(np.array([count_embeddings(each.frames) for each in own], int))[:-1]
    places = np.array(leader_sum([(here.rank, start) for start in starts.tolist()]), int)
    if is_leader():
        keys = [[each.name, each.copy] for each in examples]
        _INDEX.write_arrays(workspace.folder / _INDEX_FILE, {"places": places}, {"examples": keys})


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
        self.is_frozen = bool(data.embeddings)
        self._store = FeatureStore(data.features.folder)
        self._augment = augment or CorruptionConfig()
        self._seed = seed
        self._places: dict[tuple[str, int], tuple[Path, int]] = {}
        for each in data.embeddings:
            arrays, fields = _INDEX.read_arrays(each.folder / _INDEX_FILE)
            files = {int(path.stem): path for path in each.folder.glob("*.f16")}
            for key, (rank, start) in zip(
                fields["examples"], arrays["places"].tolist(), strict=True
            ):
                self._places[tuple(key)] = files[rank], start

    def read(self, example: Example, embeddings: range | None = None) -> Tensor:
        """The input for those of an example's embeddings, or for all of them."""
        embeddings = embeddings or range(count_embeddings(example.frames))
        if self.is_frozen:
            path, start = self._places[example.name, example.copy]
            width = self.system.encoder.width
            offset = _TYPE.itemsize * width * (start + embeddings.start)
            values = np.fromfile(path, _TYPE, width * len(embeddings), offset=offset).reshape(
                -1, width
            )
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


def example_of(shard: Shard, index: int) -> Example:
    place = shard.utterance_range.start + index
    return Example(shard.names[index], place, 0, int(shard.lengths[index]))


def examples_of(shard: Shard) -> list[Example]:
    return [example_of(shard, index) for index in range(len(shard.names))]
