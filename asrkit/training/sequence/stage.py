"""The step that trains a model by extended Baum-Welch, and leaves each iteration's result."""

import logging
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from asrkit.io.stored import Arrays, Format
from asrkit.model.folder import load_model, save_model
from asrkit.model.model import Model, pack_model, unpack_model
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.ranks.world import all_sum, is_leader, world
from asrkit.sequence.criteria import Criterion
from asrkit.training.checkpoints import resume, with_checkpoints
from asrkit.training.config import RunSettings
from asrkit.training.sequence.config import SequenceStageConfig
from asrkit.training.sequence.lattices import Denominators, make_lattices
from asrkit.training.sequence.trainees import Trainee, trainee_of
from asrkit.training.stages import MODEL_FOLDER, REPORT, REPORT_FILE, Trained, save_training
from asrkit.training.state import Report, Training

logger = logging.getLogger(__name__)

_VERSION = 1
_CHANGES, _CHANGES_FILE = Format("asrkit-iterations", 1), "iterations.safetensors"
_MOST_RETRIES, _RETRY_FACTOR = 3, 3.0  # of a step that lowers the objective


class _Measure(NamedTuple):
    objective: float  # per frame
    dropped_frames: int
    stats: list[Any]  # the numerator's and the denominator's


@dataclass
class _Training(Training):
    config: SequenceStageConfig
    trainee: Trainee
    lattices: Denominators
    changes: (
        Arrays  # the arrays in which iteration N's model differs from the source's, as "N/name"
    )
    latest: _Measure | None = None


def train_sequence(
    cache: Cache, name: str, run: RunSettings, config: SequenceStageConfig, source: Trained
) -> Artifact:
    """Its seconds include those of the lattices."""
    lattices = make_lattices(cache, run, config.lattices, config.align, source)

    def work(workspace: Workspace) -> None:
        old, skipped = source._replace(aligned=lattices).reopen(name, run)
        setting = (
            config,
            trainee_of(old.model, source.aligned.folder),
            Denominators(lattices.folder),
        )
        training, first = (
            _Training(old.shards, old.engine, old.model, [], *setting, {}),
            pack_model(old.model)[1],
        )
        figures = training.lattices.report(name)
        if resumed := resume(workspace, old.shards, old.model.language, world().device):
            training.model, training.history = resumed.model, resumed.history
            training.changes = resumed.arrays

        def iterate(iteration: int) -> tuple[Report, bool]:
            report = _iterate(name, training, is_last=iteration == config.iterations)
            for key, values in pack_model(training.model)[1].items():
                if not np.array_equal(values, first[key]):
                    training.changes[f"{iteration}/{key}"] = values
            return report, False

        with_checkpoints(training, workspace, config.iterations, iterate, lambda: training.changes)
        training.trainee.save(workspace.folder)
        save_training(training, skipped, source.data, workspace.folder, {"lattices": figures})
        if is_leader():
            _CHANGES.write_arrays(workspace.folder / _CHANGES_FILE, training.changes)

    stage = {**asdict(config), "source": None, "decode": None}
    inputs = {"stage": stage, "lattices": lattices.digest, **source.inputs(run)}
    result = cache.shared_step(name, _VERSION, inputs, work)
    return result._replace(seconds=lattices.seconds + result.seconds)


def after_iteration(
    cache: Cache, name: str, result: Artifact, source: Artifact, iteration: int
) -> Artifact:
    """The model and the report of a finished stage, as they were then."""

    def work(workspace: Workspace) -> None:
        model, prefix = load_model(source.folder / MODEL_FOLDER, world().device), f"{iteration}/"
        fields, arrays = pack_model(model)
        changes, _ = _CHANGES.read_arrays(result.folder / _CHANGES_FILE)
        arrays |= {k.removeprefix(prefix): v for k, v in changes.items() if k.startswith(prefix)}
        save_model(
            unpack_model(fields, arrays, model.language, model.device),
            workspace.folder / MODEL_FOLDER,
        )
        report = REPORT.read_json(result.folder / REPORT_FILE)
        report["iterations"] = report["iterations"][:iteration]
        REPORT.write_json(workspace.folder / REPORT_FILE, report)

    return cache.step(name, _VERSION, {"of": [result.digest, source.digest, iteration]}, work)


def _iterate(name: str, training: _Training, is_last: bool) -> Report:
    """An update is only kept once the lattices have shown that it raises the objective."""
    before = training.latest or _measure(training, training.model, needs_statistics=True)
    training.latest = before
    report: Report = {"objective_before": before.objective}
    for retries in range(_MOST_RETRIES + 1):
        config = training.config.update.scaled(_RETRY_FACTOR**retries)
        model, update = training.trainee.updated(training.model, before.stats, config)
        after = _measure(training, model, needs_statistics=not is_last)
        if after.objective >= before.objective:
            training.model, training.latest = model, after
            figures = {"objective": after.objective, "dropped_frames": before.dropped_frames}
            return report | figures | update._asdict() | {"retries": retries}
    if is_leader():
        logger.warning("%s: no step raised the objective, so an iteration changed nothing.", name)
    return report | {"objective": before.objective, "retries": _MOST_RETRIES + 1}


def _measure(training: _Training, model: Model, needs_statistics: bool) -> _Measure:
    trainee, sums = training.trainee, np.zeros(3)
    setting = model.transitions, model.language.phones, training.engine
    criterion = Criterion(training.config.criterion, *setting)
    stats = {sign: trainee.no_statistics(model) for sign in (1, -1) if needs_statistics}
    for shard in training.shards:
        scores = trainee.scores(model, shard)
        found = criterion(scores, partial(training.lattices.read, shard))
        sums += found.objective, found.judged_frames, found.dropped_frames
        for sign, own in stats.items():
            trainee.accumulate(own, model, shard, found.posteriors(sign, scores, shard.weights))
    objective, frames, dropped = all_sum(sums).tolist()
    return _Measure(objective / frames, int(dropped), [all_sum(each) for each in stats.values()])
