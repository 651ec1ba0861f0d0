"""What every stage of training reads, and what it leaves for the stages after it."""

from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

from asrkit.errors import Skipped
from asrkit.io.stored import Fields, Format
from asrkit.lang.language import Language
from asrkit.model.folder import load_model, save_model
from asrkit.pipeline.cache import Artifact
from asrkit.ranks.world import all_sum, is_leader, world
from asrkit.search.backends import choose_backend, find_engine
from asrkit.speech.skipped import SKIPPED_FILE, check_share, save_skipped
from asrkit.speech.store import FeatureStore
from asrkit.training.alignments import read_findings, write_findings
from asrkit.training.config import RunSettings
from asrkit.training.gmm.config import UnsupervisedConfig
from asrkit.training.labels import load_labels
from asrkit.training.shards import Shard, make_shards
from asrkit.training.state import Training

REPORT, REPORT_FILE = Format("asrkit-training", 1), "training.json"
_TRAINED_ON, _TRAINED_ON_FILE = Format("asrkit-trained-on", 1), "trained-on.json"
MODEL_FOLDER, LOG_FOLDER, FINDINGS_FOLDER = "model", "log", "alignment"
UNALIGNED = "it could not be aligned. Check that its transcript is right, and its audio whole."


class TrainingData(NamedTuple):
    features: Artifact
    warped: Artifact | None = None  # the same under the stage's `training_warps`
    warped_sample: Artifact | None = None  # a little of it under the warps of linear VTLN
    labels: Artifact | None = None  # of those utterances that have no transcript
    trust: UnsupervisedConfig = UnsupervisedConfig()  # in those labels

    def digests(self) -> list[str | None]:
        parts = self.features, self.warped, self.warped_sample, self.labels
        return [None if each is None else each.digest for each in parts]


class Trained(NamedTuple):
    """A finished stage. One that only keeps a model has the rest from the stage that trained it."""

    result: Artifact
    data: TrainingData
    aligned: Artifact  # has the alignment and the speakers' transforms

    def inputs(self, run: RunSettings) -> Fields:
        """All that a step depends on if it goes on from here, on the same speech."""
        device = world().device
        return {
            "source": [self.result.digest, self.aligned.digest],
            "data": self.data.digests(),
            "trust": asdict(self.data.trust),
            "words": [run.lang.unknown_word, run.lang.normalize],
            "engine": [choose_backend(run.search.backend, device), device.type],
            "seed": run.seed,
        }

    def reopen(self, name: str, run: RunSettings) -> tuple[Training, list[Skipped]]:
        """The training as it ended, without its history."""
        device = world().device
        model = load_model(self.result.folder / MODEL_FOLDER, device)
        shards, skipped = open_shards(name, run, self.data, model.language)
        read_findings(shards, self.aligned.folder / FINDINGS_FOLDER, device)
        return Training(shards, find_engine(run.search, device), model, []), skipped


def open_shards(
    name: str, run: RunSettings, data: TrainingData, language: Language
) -> tuple[list[Shard], list[Skipped]]:
    """This rank's shards, and the utterances of all ranks that cannot be trained on."""
    store = FeatureStore((data.warped or data.features).folder)
    shards, skipped = make_shards(
        store,
        language,
        run.lang.unknown_word,
        world().device,
        run.lang.normalize,
        run.features.frame_seconds,
        data.labels and load_labels(data.labels.folder, data.trust),
    )
    skipped = all_sum(skipped)
    check_share(name, skipped, len(store.lengths), run.max_skipped)
    return shards, skipped


def save_training(
    training: Training, skipped: list[Skipped], data: TrainingData, folder: Path, more: Fields
) -> None:
    """The model, the training set's alignment under it, and a report with `more` in it."""
    write_findings(training.shards, folder / FINDINGS_FOLDER)
    unaligned, model = training.sum_over_shards(_unaligned), training.model
    if not is_leader():
        return
    save_model(model, folder / MODEL_FOLDER)
    save_skipped(skipped + unaligned, folder / SKIPPED_FILE)
    sizes = model.acoustic.sizes()
    REPORT.write_json(folder / REPORT_FILE, {**sizes, **more, "iterations": training.history})
    _TRAINED_ON.write_json(folder / _TRAINED_ON_FILE, {"features": data.features.digest})


def was_trained_on(folder: Path, data: TrainingData) -> bool:
    return bool(
        _TRAINED_ON.read_json(folder / _TRAINED_ON_FILE)["features"] == data.features.digest
    )


def _unaligned(shard: Shard) -> list[Skipped]:
    utterances = zip(shard.names, shard.transcripts, shard.is_aligned, strict=True)
    return [
        Skipped(name, UNALIGNED) for name, words, ok in utterances if words is not None and not ok
    ]
