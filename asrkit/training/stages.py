"""The frame of every stage: what it reads, its state and checkpoints, and what it leaves."""

import logging
from collections.abc import Callable, Collection
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from asrkit.acoustic.gmm import AfterGmms, GmmSystem
from asrkit.errors import Skipped, require
from asrkit.graph.graph import Graph
from asrkit.io.stored import Arrays, Fields, Format
from asrkit.lang.language import Language
from asrkit.lattice.lattice import FramePath
from asrkit.model.folder import load_model, save_model
from asrkit.model.model import Model, pack_model, unpack_model
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.pipeline.progress import track
from asrkit.ranks.world import all_sum, by_leader, is_leader, world
from asrkit.recognizer.alignment.forced import joined_alignments
from asrkit.seam import ModelScores, Posteriors, Scores
from asrkit.search.backends import choose_backend, find_engine
from asrkit.search.engine import AlignOptions
from asrkit.speech.skipped import SKIPPED_FILE, check_share, save_skipped
from asrkit.speech.store import FeatureStore
from asrkit.statistics import SomeSummable, total
from asrkit.training.alignments import alignments_are_sound, read_alignments, write_alignments
from asrkit.training.config import BeamConfig, RunSettings
from asrkit.training.gmm.config import UnsupervisedConfig
from asrkit.training.shards import Shard, load_labels, make_shards

logger = logging.getLogger(__name__)

REPORT, REPORT_FILE = Format("asrkit-training", 1), "training.json"
_TRAINED_ON, _TRAINED_ON_FILE = Format("asrkit-trained-on", 1), "trained-on.json"
MODEL_FOLDER, LOG_FOLDER, ALIGNMENT_FOLDER = "model", "log", "alignment"
UNALIGNED = "it could not be aligned. Check that its transcript is right, and its audio whole."
_EXTRA = "more."  # begins the names of a checkpoint's arrays that are not the model's

Update = Callable[[], Fields]  # a part of an iteration; it returns figures for the history


class TrainingData(NamedTuple):
    features: Artifact
    warped: Artifact | None = None  # the same under the stage's `training_warps`
    warped_sample: Artifact | None = None  # a little of it under the warps of linear VTLN
    labels: Artifact | None = None  # of those utterances that have no transcript
    trust: UnsupervisedConfig = UnsupervisedConfig()  # in those labels
    copies: tuple[Artifact, ...] = ()  # a network's stored inputs, for it and its corrupted copies

    def digests(self) -> list[str | None]:
        parts = self.features, self.warped, self.warped_sample, self.labels, *self.copies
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

    def next_step(
        self,
        cache: Cache,
        run: RunSettings,
        name: str,
        version: int,
        settings: Fields,
        work: Callable[["Training"], None],
        **earlier: Artifact,
    ) -> Artifact:
        """Run a cached step on this stage's model, speech and alignment.

        `earlier` has the other steps that `work` reads. Their seconds count as its own.
        """

        def reopen_and_work(workspace: Workspace) -> None:
            model = model_in(self.result)
            training = Training(workspace, run, self.data, model.language)
            training.model = model
            read_alignments(training.shards, self.aligned.folder / ALIGNMENT_FOLDER)
            work(training)

        inputs = settings | {key: each.digest for key, each in earlier.items()} | self.inputs(run)
        result = cache.shared_step(name, version, inputs, reopen_and_work)
        return result._replace(seconds=result.seconds + sum(x.seconds for x in earlier.values()))


class Training:
    """The state of a step that works through the training speech. All ranks call every method.

    Attributes:
        model: The model so far. The step sets it, or `resume` does.
        shards: This rank's part of the speech.
        skipped: The utterances of all ranks whose transcripts cannot be trained on.
        history: The figures of each finished iteration.
        extra: Arrays that checkpoints keep beside the model.
    """

    model: Model

    def __init__(
        self, workspace: Workspace, run: RunSettings, data: TrainingData, language: Language
    ) -> None:
        self.workspace, self.run, self.data, self.language = workspace, run, data, language
        store = FeatureStore((data.warped or data.features).folder)
        labels = load_labels(data.labels.folder, data.trust) if data.labels else {}
        self.shards, skipped = make_shards(
            store, language, run.lang, run.features.frame_seconds, labels
        )
        self.skipped = all_sum(skipped)
        check_share(workspace.name, self.skipped, len(store.lengths), run.max_skipped)
        self.engine = find_engine(run.search, world().device)
        self.history: list[Fields] = []
        self.extra: Arrays = {}

    @property
    def gmms(self) -> GmmSystem:
        return gmms_of(self.model)

    @property
    def iteration(self) -> int:
        """The number of the iteration under way."""
        return len(self.history) + 1

    def random(self) -> np.random.Generator:
        """This iteration's generator, which is the same in a resumed run."""
        return np.random.default_rng([self.run.seed, self.iteration])

    def change(self, **parts: Any) -> None:
        self.model = replace(self.model, **parts)

    def warn(self, message: str) -> None:
        if is_leader():
            logger.warning("%s: %s", self.workspace.name, message)

    def features(self, shard: Shard) -> Tensor:
        return shard.features(self.model.acoustic.front_end)

    def posteriors(self, shard: Shard) -> Posteriors:
        return shard.posteriors(self.model.transitions)

    def sum_over_shards(self, statistics: Callable[[Shard], SomeSummable]) -> SomeSummable:
        """The sum over the shards of all ranks."""
        return all_sum(total(map(statistics, self.shards)))

    def count_transitions(self) -> np.ndarray:
        size = self.model.transitions.num_ids + 1
        return self.sum_over_shards(lambda x: np.bincount(x.alignment, x.confidences, size))

    def align(self, config: BeamConfig, scorer: Callable[[Model, Shard], Scores]) -> Fields:
        for shard in self.shards:
            self.align_shard(config, shard, scorer(self.model, shard))
        return self.count_unaligned()

    def align_shard(
        self, config: BeamConfig, shard: Shard, scores: Scores
    ) -> list[FramePath | None]:
        """Give the shard a new alignment, and return its utterances' paths."""
        graphs = shard.graphs(self.model.language, self.model.transitions)
        paths = self.align_graphs(config, graphs, scores)
        shard.alignment = joined_alignments(paths, shard.lengths)
        return paths

    def align_graphs(
        self, config: BeamConfig, graphs: list[Graph], scores: Scores
    ) -> list[FramePath | None]:
        """The best paths through training graphs, under the model's present transitions."""
        options = AlignOptions(config.acoustic_scale, config.beam, config.retry_beam)
        transition_scores = self.model.transitions.scores(self.model.loop_scale)
        return list(self.engine.align(graphs, scores, options, transition_scores))

    def count_unaligned(self) -> Fields:
        counts = self.sum_over_shards(lambda shard: np.bincount(shard.is_aligned, minlength=2))
        unaligned, aligned = counts.tolist()
        require(
            aligned,
            "no utterance could be aligned with its transcript. Check that the transcripts belong "
            "to the audio, and that it lasts at least 30 ms for each phone.",
        )
        return {"unaligned": unaligned}

    def run_iterations(
        self, last: int, update: Update, schedule: Collection[tuple[Update, Collection[int]]] = ()
    ) -> None:
        """Run the iterations that are left, with a checkpoint after each.

        Before `update` come the parts of `schedule` that name the iteration. Only those may change
        the shards' alignments.
        """
        name = self.workspace.name
        attachment = ""
        for iteration in track(range(self.iteration, last + 1), name, last, len(self.history)):
            payload = world().payload
            due = [part for part, iterations in schedule if iteration in iterations]
            report: Fields = {"iteration": iteration}
            for part in *due, update:
                report |= part()
            self.history.append(report)
            if due or not attachment:  # the alignments are as large as the corpus
                attachment = str(iteration)
                write_alignments(self.shards, self.workspace.attachment(attachment))
            if is_leader():
                fields, arrays = pack_model(self.model)
                arrays |= {_EXTRA + key: values for key, values in self.extra.items()}
                state = {"model": fields, "history": self.history, "alignments": attachment}
                self.workspace.save_checkpoint(arrays, state, attachment)
            logger.debug("%s: %s, %d bytes shared", name, report, world().payload - payload)

    def resume(self) -> bool:
        """Restore the state of the last checkpoint. False if there is none."""

        def is_sound(state: Fields) -> bool:
            return alignments_are_sound(self.workspace.attachment(state["alignments"]))

        if (checkpoint := by_leader(lambda: self.workspace.load_checkpoint(is_sound))) is None:
            return False
        arrays, state = checkpoint
        read_alignments(self.shards, self.workspace.attachment(state["alignments"]))
        extra = [key for key in arrays if key.startswith(_EXTRA)]
        self.extra = {key.removeprefix(_EXTRA): arrays.pop(key) for key in extra}
        self.model = unpack_model(state["model"], arrays, self.language, world().device)
        self.history = state["history"]
        logger.info("%s: resuming after iteration %d", self.workspace.name, len(self.history))
        return True

    def save(self, **figures: object) -> None:
        """Leave the model, the training set's alignment under it, and a report with `figures`."""
        write_alignments(self.shards, self.workspace.folder / ALIGNMENT_FOLDER)
        self.save_without_alignment(self.sum_over_shards(unaligned_in), **figures)

    def save_without_alignment(self, unaligned: list[Skipped], **figures: object) -> None:
        folder = self.workspace.folder
        if is_leader():
            save_model(self.model, folder / MODEL_FOLDER)
            save_skipped(self.skipped + unaligned, folder / SKIPPED_FILE)
            report = {**self.model.acoustic.sizes(), **figures, "iterations": self.history}
            REPORT.write_json(folder / REPORT_FILE, report)
            _TRAINED_ON.write_json(
                folder / _TRAINED_ON_FILE, {"features": self.data.features.digest}
            )


def model_in(stage: Artifact) -> Model:
    """The model that a finished stage left, on this rank's device."""
    return load_model(stage.folder / MODEL_FOLDER, world().device)


def was_trained_on(stage: Artifact, data: TrainingData) -> bool:
    digest: str = _TRAINED_ON.read_json(stage.folder / _TRAINED_ON_FILE)["features"]
    return digest == data.features.digest


def gmms_of(model: Model) -> GmmSystem:
    """The GMMs that a model is, or that make its first passes."""
    gmms = model.acoustic.gmms if isinstance(model.acoustic, AfterGmms) else model.acoustic
    assert isinstance(gmms, GmmSystem)
    return gmms


def gmm_scores(model: Model, shard: Shard) -> Scores:
    return ModelScores(gmms_of(model).gmm, shard.features(model.acoustic.front_end), shard.lengths)


def unaligned_in(shard: Shard) -> list[Skipped]:
    utterances = zip(shard.names, shard.transcripts, shard.is_aligned, strict=True)
    return [
        Skipped(name, UNALIGNED) for name, words, ok in utterances if words is not None and not ok
    ]
