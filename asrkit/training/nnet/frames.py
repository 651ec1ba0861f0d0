"""The step that aligns every copy of the speech, and stores its frames for a network to shuffle."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from asrkit.acoustic.adaptation.scores import Normalization
from asrkit.acoustic.network import input_dimension
from asrkit.devices import to_host
from asrkit.errors import Skipped, require
from asrkit.io.stored import Format
from asrkit.model.folder import load_model
from asrkit.model.model import Model
from asrkit.nnet.batches import FEATURE_TYPE, TARGET_TYPE, FrameFiles
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.pipeline.progress import track
from asrkit.ranks.world import all_sum, collect, is_leader, world
from asrkit.recognizer.alignment.forced import adapted_by
from asrkit.search.backends import find_engine
from asrkit.speech.store import FeatureStore
from asrkit.training.aligning import align_shard, count_unaligned
from asrkit.training.alignments import read_findings, write_findings
from asrkit.training.config import RunSettings
from asrkit.training.nnet.config import NetworkStageConfig
from asrkit.training.nnet.speech import HeldOut, network_inputs, network_scores
from asrkit.training.shards import Shard
from asrkit.training.stages import MODEL_FOLDER, Trained, TrainingData, open_shards
from asrkit.training.state import Training

_VERSION = 1
_INDEX, _INDEX_FILE = Format("asrkit-frames", 1), "index.safetensors"
LEARNED, HELD_OUT = "learned", "held_out"  # the streams
_LARGEST = 6e4  # that float16 holds


class _Part(NamedTuple):
    """Some of a shard's frames, in one of the streams."""

    shard: Shard
    is_taken: np.ndarray  # [frames]
    is_adapted: bool


class Speech:
    """The shards of each copy of the speech. The first copy is at its own speed."""

    def __init__(
        self,
        name: str,
        run: RunSettings,
        config: NetworkStageConfig,
        model: Model,
        copies: list[TrainingData],
    ) -> None:
        opened = [open_shards(name, run, data, model.language) for data in copies]
        self.copies, self._config, self._model = [shards for shards, _ in opened], config, model
        self.skipped: list[Skipped] = opened[0][1]
        self.shards = [shard for shards in self.copies for shard in shards]
        self.training = Training(self.copies[0], find_engine(run.search, model.device), model, [])
        self._held_out = HeldOut(FeatureStore(copies[0].features.folder), config.held_out_share)

    def adapt_and_align(self, shard: Shard) -> None:
        align = partial(align_shard, self.training, self._config.align, shard)
        scored = adapted_by(align, self._model, shard.base())
        align(scored.scores)
        if self._config.network.input == "adapted":
            shard.normalization = scored.normalization
        shard.forget()

    def realign(self, model: Model, shard: Shard) -> None:
        """By a network. The same utterances stay aligned, as the streams hold their features."""
        old = shard.alignment
        align_shard(self.training, self._config.align, shard, network_scores(model, shard))
        shard.alignment = np.where((old > 0) & (shard.alignment > 0), shard.alignment, old)
        shard.forget()

    def write_findings(self, folder: Path) -> None:
        for number, shards in enumerate(self.copies):
            write_findings(shards, folder / f"alignment-{number}")

    def read_findings(self, folder: Path) -> None:
        for number, shards in enumerate(self.copies):
            read_findings(shards, folder / f"alignment-{number}", world().device)

    def write_targets(self, folder: Path) -> None:
        pdfs = self._model.transitions.pdfs
        for stream in LEARNED, HELD_OUT:
            groups = (
                (pdfs[s.alignment[rows]] for s, rows, _ in parts) for parts in self._parts(stream)
            )
            _write(folder / f"{stream}.i32", groups, TARGET_TYPE)

    def write_features(self, folder: Path) -> np.ndarray:
        """Gives [3, inputs], the sums of their powers 0 to 2 over all ranks."""
        sums = np.zeros((3, input_dimension(self._config.network, self._model.acoustic.front_end)))

        def features(part: _Part) -> np.ndarray:
            shard, front_end = part.shard, self._model.acoustic.front_end
            if part.is_adapted:
                inputs = network_inputs(self._model, self._config.network.input, shard)
            else:
                inputs = Normalization().features(front_end, shard.base())
            values = to_host(inputs)[part.is_taken].clip(-_LARGEST, _LARGEST)
            sums[0] += len(values)
            sums[1:] += [each.sum(0, dtype=float) for each in (values, values * values)]
            shard.forget()
            return values

        for stream in LEARNED, HELD_OUT:
            groups = (map(features, parts) for parts in self._parts(stream))
            _write(folder / f"{stream}.f16", groups, FEATURE_TYPE)
        return all_sum(sums)

    def _parts(self, stream: str) -> Iterator[Iterator[_Part]]:
        """In groups, within which the ranks follow one another. So their number changes nothing."""

        def taken(shard: Shard, share: float) -> np.ndarray:
            steps = np.floor((shard.first_utterance + np.arange(len(shard.names) + 1)) * share)
            is_taken = (self._held_out.of(shard) == (stream == HELD_OUT)) & (np.diff(steps) > 0)
            return np.repeat(is_taken & shard.is_aligned, shard.lengths)

        for shards in self.copies if stream == LEARNED else self.copies[:1]:
            yield (_Part(shard, taken(shard, 1), True) for shard in shards)
        is_adapted = (
            self._model.acoustic.adapts_features and self._config.network.input == "adapted"
        )
        if stream == LEARNED and is_adapted and (share := self._config.augment.unadapted_share):
            yield (_Part(shard, taken(shard, share), False) for shard in self.copies[0])


def _write(path: Path, groups: Iterable[Iterable[np.ndarray]], kind: str) -> None:
    parts = (part for group in groups for part in collect(each.astype(kind) for each in group))
    if not is_leader():
        list(parts)
        return
    with path.open("wb") as file:
        for part in parts:
            file.write(part.tobytes())


def write_frames(
    cache: Cache,
    run: RunSettings,
    config: NetworkStageConfig,
    source: Trained,
    copies: list[TrainingData],
) -> Artifact:
    """Stages of other networks share them."""

    def work(workspace: Workspace) -> None:
        model, folder = (
            load_model(source.result.folder / MODEL_FOLDER, world().device),
            workspace.folder,
        )
        speech = Speech(workspace.name, run, config, model, copies)
        for shard in track(speech.shards, workspace.name, len(speech.shards)):
            speech.adapt_and_align(shard)
        count_unaligned(speech.training)
        speech.write_findings(folder)
        speech.write_targets(folder)
        sums = speech.write_features(folder)
        if is_leader():
            require(
                (folder / f"{LEARNED}.i32").stat().st_size,
                "all the aligned speech is held out. Lower the stage's held_out_share.",
            )
            targets = np.memmap(folder / f"{LEARNED}.i32", TARGET_TYPE, "r")
            counts = np.zeros(model.acoustic.num_pdfs, np.int64)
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


class Frames:
    """What that step left. `counts` has the frames of each pdf."""

    def __init__(self, folder: Path) -> None:
        arrays, _ = _INDEX.read_arrays(folder / _INDEX_FILE)
        count, firsts, seconds = torch.tensor(arrays["sums"])
        self.folder, self.counts, self.mean = folder, arrays["counts"], firsts / count
        self.scale = (seconds / count - self.mean**2).clamp(min=1e-8).rsqrt()

    def files(self, stream: str, realigned: Path | None = None) -> FrameFiles:
        targets = (realigned or self.folder) / f"{stream}.i32"
        size = targets.stat().st_size // np.dtype(TARGET_TYPE).itemsize
        return FrameFiles(self.folder / f"{stream}.f16", targets, size, len(self.mean))
