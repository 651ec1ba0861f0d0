"""The stage that trains a GMM or an SGMM by extended Baum-Welch, and keeps each iteration."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from asrkit.gmm import discriminative as for_gmms
from asrkit.gmm.config import EbwConfig
from asrkit.gmm.discriminative import EbwReport
from asrkit.gmm.statistics import GmmStats
from asrkit.io.stored import Fields, Format
from asrkit.model.folder import save_model
from asrkit.model.model import Model, pack_model, unpack_model
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.ranks.world import all_sum, by_leader, is_leader
from asrkit.seam import Posteriors, Scores
from asrkit.sequence.criteria import Criterion
from asrkit.sgmm import discriminative as for_sgmms
from asrkit.sgmm.statistics import SgmmStats
from asrkit.training.config import RunSettings
from asrkit.training.sequence.config import SequenceStageConfig
from asrkit.training.sequence.lattices import Denominators, LatticeMaker
from asrkit.training.sgmm.steps import SgmmInputs, load_vectors, sgmm_of, with_sgmm
from asrkit.training.shards import Shard
from asrkit.training.stages import (
    MODEL_FOLDER,
    REPORT,
    REPORT_FILE,
    Trained,
    Training,
    gmm_scores,
    gmms_of,
    model_in,
)

_VERSION = 1
# The arrays in which iteration N's model differs from the source's, as "N/name".
_CHANGES, _CHANGES_FILE = Format("asrkit-iterations", 1), "iterations.safetensors"
_MOST_RETRIES, _RETRY_FACTOR = 3, 3.0  # of a step that lowers the objective


class _EbwGmm:
    """How a GMM scores, gathers statistics and is updated. `_EbwSgmm` has the same methods."""

    scores = staticmethod(gmm_scores)

    def zeros(self, model: Model) -> GmmStats:
        return GmmStats.zeros_like(gmms_of(model).gmm)

    def accumulate(self, stats: Any, model: Model, shard: Shard, posteriors: Posteriors) -> None:
        stats.accumulate(gmms_of(model).gmm, shard.features(model.acoustic.front_end), posteriors)

    def updated(self, model: Model, stats: list[Any], config: EbwConfig) -> tuple[Model, EbwReport]:
        old = gmms_of(model)
        gmm, report = by_leader(lambda: for_gmms.update_ebw(old.gmm, stats[0], stats[1], config))
        return replace(model, acoustic=old.changed(gmm=gmm)), report

    def save(self, folder: Path) -> None:
        """A later stage needs only the alignment."""


class _EbwSgmm(SgmmInputs):
    def zeros(self, model: Model) -> SgmmStats:
        return SgmmStats.zeros_like(sgmm_of(model))

    def accumulate(self, stats: Any, model: Model, shard: Shard, posteriors: Posteriors) -> None:
        stats.accumulate(self.scores(model, shard), posteriors)

    def updated(self, model: Model, stats: list[Any], config: EbwConfig) -> tuple[Model, EbwReport]:
        old = sgmm_of(model)
        sgmm, report = by_leader(lambda: for_sgmms.update_ebw(old, stats[0], stats[1], config))
        return with_sgmm(model, sgmm=sgmm), report


# By the kind of acoustic model, from the folder of the stage that trained it.
_EBW: dict[str, Callable[[Path], _EbwGmm | _EbwSgmm]] = {
    "gmm": lambda folder: _EbwGmm(),
    "sgmm": lambda folder: _EbwSgmm(folder, load_vectors(folder)),
}


class _Measure(NamedTuple):
    objective: float  # per frame
    dropped_frames: int
    stats: list[Any]  # the numerator's and the denominator's


def train_sequence(
    cache: Cache, name: str, run: RunSettings, config: SequenceStageConfig, source: Trained
) -> Artifact:
    """Make the source's denominator lattices, and train on them."""

    def scorer(model: Model, shard: Shard) -> list[tuple[slice, Scores]]:
        ebw = _EBW[model.acoustic.kind](source.aligned.folder)
        return [(slice(None), ebw.scores(model, shard))]

    lattices = LatticeMaker(config.lattices, config.align, scorer).step(cache, run, source)

    def work(training: Training) -> None:
        _EbwLoop(training, config, source.aligned.folder, lattices.folder).run()

    settings = {"stage": config.training_settings()}
    return source.next_step(cache, run, name, _VERSION, settings, work, lattices=lattices)


class _EbwLoop:
    def __init__(
        self, training: Training, config: SequenceStageConfig, source: Path, lattices: Path
    ) -> None:
        self._training, self._config = training, config
        self._ebw = _EBW[training.model.acoustic.kind](source)
        self._lattices = Denominators(training.shards, lattices)
        _, self._source_arrays = pack_model(training.model)
        self._latest: _Measure | None = None  # of the present model

    def run(self) -> None:
        training, folder = self._training, self._training.workspace.folder
        figures = self._lattices.report(training.workspace.name)
        training.resume()
        training.run_iterations(self._config.iterations, self._iterate)
        self._ebw.save(folder)
        training.save(lattices=figures)
        if is_leader():
            _CHANGES.write_arrays(folder / _CHANGES_FILE, training.extra)

    def _iterate(self) -> Fields:
        report = self._update()
        for key, values in pack_model(self._training.model)[1].items():
            if not np.array_equal(values, self._source_arrays[key]):
                self._training.extra[f"{self._training.iteration}/{key}"] = values
        return report

    def _update(self) -> Fields:
        """An update is only kept once the lattices have shown that it raises the objective."""
        training = self._training
        self._latest = before = self._latest or self._measure(training.model, needs_stats=True)
        report: Fields = {"objective_before": before.objective}
        for retries in range(_MOST_RETRIES + 1):
            config = self._config.update.scaled(_RETRY_FACTOR**retries)
            model, update = self._ebw.updated(training.model, before.stats, config)
            after = self._measure(model, needs_stats=training.iteration < self._config.iterations)
            if after.objective >= before.objective:
                training.model, self._latest = model, after
                figures = {"objective": after.objective, "dropped_frames": before.dropped_frames}
                return report | figures | update._asdict() | {"retries": retries}
        training.warn("no step raised the objective, so an iteration changed nothing.")
        return report | {"objective": before.objective, "retries": _MOST_RETRIES + 1}

    def _measure(self, model: Model, needs_stats: bool) -> _Measure:
        ebw, engine = self._ebw, self._training.engine
        sums = np.zeros(3)
        criterion = Criterion(
            self._config.criterion, model.transitions, model.language.phones, engine
        )
        stats: dict[int, Any] = {sign: ebw.zeros(model) for sign in (1, -1) if needs_stats}
        for shard in self._training.shards:
            scores = ebw.scores(model, shard)
            found = criterion(scores, partial(self._lattices.read, shard))
            sums += found.objective, found.scored_frames, found.dropped_frames
            for sign, own in stats.items():
                ebw.accumulate(own, model, shard, found.posteriors(sign, scores, shard.weights))
        objective, frames, dropped = all_sum(sums).tolist()
        return _Measure(objective / frames, int(dropped), list(map(all_sum, stats.values())))


def after_iteration(
    cache: Cache, name: str, result: Artifact, source: Artifact, iteration: int
) -> Artifact:
    """The model and the report of a finished stage, as they were then."""

    def work(workspace: Workspace) -> None:
        model = model_in(source)
        prefix = f"{iteration}/"
        fields, arrays = pack_model(model)
        changes, _ = _CHANGES.read_arrays(result.folder / _CHANGES_FILE)
        arrays |= {k.removeprefix(prefix): v for k, v in changes.items() if k.startswith(prefix)}
        model = unpack_model(fields, arrays, model.language, model.device)
        save_model(model, workspace.folder / MODEL_FOLDER)
        report = REPORT.read_json(result.folder / REPORT_FILE)
        report["iterations"] = report["iterations"][:iteration]
        REPORT.write_json(workspace.folder / REPORT_FILE, report)

    return cache.step(name, _VERSION, {"of": [result.digest, source.digest, iteration]}, work)
