"""The training speech and its corrupted copies, analysed once and kept on disk."""

import zlib
from collections.abc import Callable, Iterable
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_device, to_host
from asrkit.features.config import CorruptionConfig
from asrkit.features.corruption import corrupt
from asrkit.io.stored import Fields, Format
from asrkit.kernels.parallel import ordered_map
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.pipeline.progress import track
from asrkit.ranks.world import is_leader, leader_sum, own_share, world
from asrkit.speech.store import FeatureStore
from asrkit.training.shards import Shard

_VERSION = 2
_INDEX, _INDEX_FILE = Format("asrkit-copies", 1), "index.safetensors"
_TYPE = np.dtype("<f2")
_HOST = torch.device("cpu")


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

    def with_copies(self, config: CorruptionConfig, seed: int) -> list["Example"]:
        copies = (self.corrupted(number + 1, config, seed) for number in range(config.most_copies))
        return [self, *filter(None, copies)]


# From an example and its audio [frames, the samples of 10 ms] to the rows that are kept.
Analysis = Callable[[Example, Tensor], Tensor]


def example_of(shard: Shard, index: int) -> Example:
    place = shard.utterance_range.start + index
    return Example(shard.names[index], place, 0, int(shard.lengths[index]))


def examples_of(shard: Shard) -> list[Example]:
    return [example_of(shard, index) for index in range(len(shard.names))]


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


def store_copies(
    cache: Cache,
    name: str,
    samples: Artifact,
    config: CorruptionConfig,
    seed: int,
    settings: Fields,
    load: Callable[[], Analysis],
) -> tuple[Artifact, ...]:
    """The steps that store the analysis of a set, and then that of each of its copies.

    `settings` hold all that the analysis depends on.
    """

    def step(copy: int) -> Artifact:
        def work(workspace: Workspace) -> None:
            store, analyze = FeatureStore(samples.folder), load()
            said = store.supervisions([slice(0, len(store.lengths))])
            examples = [Example(x.id, i, 0, int(store.lengths[i])) for i, x in enumerate(said)]
            if copy:
                examples = [x for each in examples if (x := each.corrupted(copy, config, seed))]

            @torch.no_grad()
            def rows(example: Example) -> np.ndarray:
                audio = to_device(read_samples(store, example, config, seed), world().device)
                return to_host(analyze(example, audio).half())

            _write(workspace, examples, rows)

        inputs: Fields = {"samples": samples.digest, "device": world().device.type, **settings}
        if copy:
            share = min(config.copies - (copy - 1), 1)
            inputs |= {"copy": [copy, seed, asdict(config) | {"copies": share}]}
        return cache.shared_step(name + f" copy {copy}" * bool(copy), _VERSION, inputs, work)

    return tuple(map(step, range(1 + config.most_copies)))


def _write(
    workspace: Workspace, examples: list[Example], rows: Callable[[Example], np.ndarray]
) -> None:
    """Each rank writes a file of its own, since they are too large to send to the leader."""
    rank, places = world().rank, []
    own = examples[own_share(np.array([each.frames for each in examples], int))]
    with (workspace.folder / f"{rank}.f16").open("wb") as file:
        for values in track(ordered_map(rows, own), workspace.name, len(own)):
            places.append((rank, file.tell(), values.shape[1]))
            file.write(values.astype(_TYPE, copy=False).tobytes())
    arrays = {"places": np.array(leader_sum(places), int)}
    if is_leader():
        keys = [[each.name, each.copy] for each in examples]
        _INDEX.write_arrays(workspace.folder / _INDEX_FILE, arrays, {"examples": keys})


class StoredCopies:
    """What `store_copies` has kept. It is read as it is needed, so it takes no memory."""

    def __init__(self, steps: Iterable[Artifact]) -> None:
        self._places: dict[tuple[str, int], tuple[Path, int, int]] = {}
        for each in steps:
            arrays, fields = _INDEX.read_arrays(each.folder / _INDEX_FILE)
            files = {int(path.stem): path for path in each.folder.glob("*.f16")}
            for key, (rank, start, width) in zip(
                fields["examples"], arrays["places"].tolist(), strict=True
            ):
                self._places[tuple(key)] = files[rank], start, width

    def read(self, example: Example, rows: range) -> np.ndarray:
        """float16 [rows, width]."""
        path, start, width = self._places[example.name, example.copy]
        offset = start + _TYPE.itemsize * width * rows.start
        return np.fromfile(path, _TYPE, width * len(rows), offset=offset).reshape(-1, width)
