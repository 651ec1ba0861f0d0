"""What a network sees of the training speech, and the step that stores its frames for shuffling."""

from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from itertools import chain, compress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asrkit.acoustic.adaptation.scores import Normalization
from asrkit.acoustic.network import NetworkSystem, input_dimension
from asrkit.devices import to_host
from asrkit.errors import require
from asrkit.io.stored import Format
from asrkit.model.model import Model
from asrkit.nnet.batches import FEATURE_TYPE, TARGET_TYPE, FrameFiles
from asrkit.nnet.model import Network
from asrkit.nnet.scores import NetworkScores
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.pipeline.progress import track
from asrkit.ranks.world import all_sum, is_leader
from asrkit.recognizer.alignment.forced import adapted_by
from asrkit.speech.store import FeatureStore
from asrkit.training.alignments import read_alignments, write_alignments, write_from_ranks
from asrkit.training.config import RunSettings
from asrkit.training.nnet.config import NetworkStageConfig
from asrkit.training.shards import Shard
from asrkit.training.stages import Trained, Training, TrainingData, model_in

_VERSION = 1
_INDEX, _INDEX_FILE = Format("asrkit-frames", 1), "index.safetensors"
LEARNED, HELD_OUT = "learned", "held_out"  # the streams
_LARGEST = 6e4  # that float16 holds
_ENOUGH_SPEAKERS = 10  # to hold one out; with fewer, losing it would cost too much
_LARGEST_SPEAKER = 0.15  # and so would losing one with more than this share of the speech
_MOST_HELD_OUT = 40


def network_of(model: Model) -> Network:
    assert isinstance(model.acoustic, NetworkSystem)
    return model.acoustic.network


def network_inputs(model: Model, kind: str, shard: Shard) -> Tensor:
    """A shard's features for that kind of `network.input`."""
    if kind == "base":
        return model.acoustic.front_end.normalized(shard.base())
    return shard.features(model.acoustic.front_end)


def network_scores(model: Model, shard: Shard) -> NetworkScores:
    network = network_of(model).eval()
    return NetworkScores(network, network_inputs(model, network.config.input, shard), shard.lengths)


class HeldOut:
    """The held-out speech: evenly spread speakers or, if there are few, utterances, by name."""

    def __init__(self, store: FeatureStore, share: float) -> None:
        self._by_speaker = len(store.speaker_names) >= _ENOUGH_SPEAKERS
        names = store.speaker_names
        if self._by_speaker:
            shares = np.bincount(store.speakers, store.lengths) / store.lengths.sum()
            names = list(compress(names, shares <= _LARGEST_SPEAKER))
        else:
            names = [each.id for each in store.supervisions([slice(0, len(store.lengths))])]
        count = min(max(round(share * len(names)), share > 0), _MOST_HELD_OUT, len(names) - 1)
        self._names = {names[(2 * i + 1) * len(names) // (2 * count)] for i in range(count)}

    def of(self, shard: Shard) -> np.ndarray:
        """Whether each of the shard's utterances is held out."""
        if self._by_speaker:
            return np.array([name in self._names for name in shard.speaker_names])[shard.speakers]
        return np.array([name in self._names for name in shard.names])


class _Part(NamedTuple):
    """Some of a shard's frames, in one of the streams."""

    shard: Shard
    is_taken: np.ndarray  # [frames]
    is_adapted: bool


class SpeedCopies:
    """The shards of each copy of the speech. The first copy, `training`, is at its own speed."""

    def __init__(
        self,
        workspace: Workspace,
        run: RunSettings,
        config: NetworkStageConfig,
        source: Trained,
        copies: list[TrainingData],
    ) -> None:
        self._config, self._source = config, model_in(source.result)
        opened = [Training(workspace, run, data, self._source.language) for data in copies]
        self._copies = [each.shards for each in opened]
        self.training = opened[0]
        self.training.model = self._source
        self._held_out = HeldOut(FeatureStore(copies[0].features.folder), config.held_out_share)

    def adapt_and_align(self, folder: Path) -> None:
        """Align all copies by the source's model, and write their alignments and targets."""
        shards = list(chain(*self._copies))
        for shard in track(shards, self.training.workspace.name, len(shards)):
            align = partial(self.training.align_shard, self._config.align, shard)
            scored = adapted_by(align, self._source, shard.base())
            align(scored.scores)
            if self._config.network.input == "adapted":
                shard.normalization = scored.normalization
            shard.forget()
        self.training.count_unaligned()
        for number, shards in enumerate(self._copies):
            write_alignments(shards, folder / f"alignment-{number}")
        self._write_targets(folder)

    def read_alignments(self, folder: Path) -> None:
        for number, shards in enumerate(self._copies):
            read_alignments(shards, folder / f"alignment-{number}")

    def realign(self, folder: Path) -> None:
        """Write the network's own targets. The shards keep the alignments that they have."""
        shards = list(chain(*self._copies))
        before = [shard.alignment for shard in shards]
        for shard, old in zip(shards, before, strict=True):
            scores = network_scores(self.training.model, shard)
            self.training.align_shard(self._config.align, shard, scores)
            # The same utterances stay aligned, as the streams hold their features.
            shard.alignment = np.where((old > 0) & (shard.alignment > 0), shard.alignment, old)
            shard.forget()
        self._write_targets(folder)
        for shard, old in zip(shards, before, strict=True):
            shard.alignment = old

    def _write_targets(self, folder: Path) -> None:
        def targets(part: _Part) -> np.ndarray:
            return self._source.transitions.pdfs[part.shard.alignment[part.is_taken]]

        for stream in LEARNED, HELD_OUT:
            groups = (map(targets, parts) for parts in self._parts(stream))
            write_from_ranks(folder / f"{stream}.i32", TARGET_TYPE, *groups)

    def write_features(self, folder: Path) -> np.ndarray:
        """Write the inputs, and return [3, inputs]: the sums of their powers 0 to 2."""
        front_end = self._source.acoustic.front_end
        sums = np.zeros((3, input_dimension(self._config.network, front_end)))

        def features(part: _Part) -> np.ndarray:
            shard = part.shard
            if part.is_adapted:
                inputs = network_inputs(self._source, self._config.network.input, shard)
            else:
                inputs = Normalization().features(front_end, shard.base())
            values = to_host(inputs)[part.is_taken].clip(-_LARGEST, _LARGEST)
            sums[0] += len(values)
            sums[1:] += [each.sum(0, dtype=float) for each in (values, values * values)]
            shard.forget()
            return values

        for stream in LEARNED, HELD_OUT:
            groups = (map(features, parts) for parts in self._parts(stream))
            write_from_ranks(folder / f"{stream}.f16", FEATURE_TYPE, *groups)
        return all_sum(sums)

    def _parts(self, stream: str) -> Iterator[Iterator[_Part]]:
        """A stream's parts, in groups that give the same order on any number of ranks."""

        def taken(shard: Shard, share: float) -> np.ndarray:
            places = np.arange(shard.utterance_range.start, shard.utterance_range.stop + 1)
            steps = np.floor(places * share)
            is_taken = (self._held_out.of(shard) == (stream == HELD_OUT)) & (np.diff(steps) > 0)
            return np.repeat(is_taken & shard.is_aligned, shard.lengths)

        for shards in self._copies if stream == LEARNED else self._copies[:1]:
            yield (_Part(shard, taken(shard, 1), True) for shard in shards)
        adapts = self._source.acoustic.adapts_features and self._config.network.input == "adapted"
        if stream == LEARNED and adapts and (share := self._config.augment.unadapted_share):
            yield (_Part(shard, taken(shard, share), False) for shard in self._copies[0])


def write_frames(
    cache: Cache,
    run: RunSettings,
    config: NetworkStageConfig,
    source: Trained,
    copies: list[TrainingData],
) -> Artifact:
    """Align every copy of the speech and store its frames, which stages of all networks share."""

    def work(workspace: Workspace) -> None:
        speech = SpeedCopies(workspace, run, config, source, copies)
        folder = workspace.folder
        speech.adapt_and_align(folder)
        sums = speech.write_features(folder)
        if is_leader():
            require(
                (folder / f"{LEARNED}.i32").stat().st_size,
                "all the aligned speech is held out. Lower the stage's held_out_share.",
            )
            targets = np.memmap(folder / f"{LEARNED}.i32", TARGET_TYPE, "r")
            counts = np.zeros(speech.training.model.acoustic.num_pdfs, np.int64)
            for block in np.array_split(targets, 1 + len(targets) // 10**7):
                counts += np.bincount(block, minlength=len(counts))
            _INDEX.write_arrays(folder / _INDEX_FILE, {"sums": sums, "counts": counts})

    inputs = source.inputs(run) | {
        "copies": [(each.warped or each.features).digest for each in copies],
        "shares": [config.held_out_share, config.augment.unadapted_share],
        "align": asdict(config.align) | {"at_iterations": None},
        "input": config.network.input,
    }
    return cache.shared_step("network frames", _VERSION, inputs, work)


class FrameStore:
    """The frames that `write_frames` left. `counts` has the frames of each pdf."""

    def __init__(self, folder: Path) -> None:
        arrays, _ = _INDEX.read_arrays(folder / _INDEX_FILE)
        count, firsts, seconds = torch.tensor(arrays["sums"])
        self.folder = folder
        self.counts = arrays["counts"]
        self.mean = firsts / count
        self.scale = (seconds / count - self.mean**2).clamp(min=1e-8).rsqrt()

    def files(self, stream: str, realigned: Path | None = None) -> FrameFiles:
        targets = (realigned or self.folder) / f"{stream}.i32"
        size = targets.stat().st_size // np.dtype(TARGET_TYPE).itemsize
        return FrameFiles(self.folder / f"{stream}.f16", targets, size, len(self.mean))
