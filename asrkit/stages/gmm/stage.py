"""The step that trains one GMM system, from its inputs on disk to its outputs."""

import logging
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asrkit.errors import Skipped, some_of
from asrkit.features.context import Deltas
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.front_end import FrontEnd
from asrkit.io.stored import Format
from asrkit.lang.language import Language
from asrkit.lang.variants import phone_families
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.ranks.world import all_sum, is_leader, world
from asrkit.recognizer.adaptation import warn_of_backing_off
from asrkit.recognizer.folder import load_language, load_model, save_model
from asrkit.search.backends import choose_backend, find_engine
from asrkit.stages.config import RunConfig
from asrkit.stages.feature_store import FeatureStore
from asrkit.stages.gmm.adaptation import complete_adaptation, planned_adaptation
from asrkit.stages.gmm.config import GmmStageConfig
from asrkit.stages.gmm.findings import read_findings, write_findings
from asrkit.stages.gmm.flat_start import flat_start
from asrkit.stages.gmm.labels import load_labels
from asrkit.stages.gmm.loop import resume, run_iterations
from asrkit.stages.gmm.restart import restart
from asrkit.stages.gmm.shard import Shard, make_shards
from asrkit.stages.gmm.speakers import BACKED_OFF, align_new_data
from asrkit.stages.gmm.steps import count_transitions, realign, update_pronunciations
from asrkit.stages.gmm.training import Training
from asrkit.stages.skipped import SKIPPED_FILE, check_share, save_skipped

logger = logging.getLogger(__name__)

_VERSION = 4
REPORT, REPORT_FILE = Format("asrkit-training", 1), "training.json"
_TRAINED_ON, _TRAINED_ON_FILE = Format("asrkit-trained-on", 1), "trained-on.json"
MODEL_FOLDER, _FINDINGS_FOLDER = "model", "alignment"


class TrainingData(NamedTuple):
    features: Artifact
    warped: Artifact | None = None  # the same under the stage's `training_warps`
    warped_sample: Artifact | None = None  # a little of it under the warps of linear VTLN
    labels: Artifact | None = None  # of those utterances that have no transcript


def train_gmm(
    cache: Cache,
    name: str,
    run: RunConfig,
    data: TrainingData,
    language: Artifact,
    source: Artifact | None,
) -> Artifact:
    """Leaves the model, the training set's alignment under it, and a report."""
    config, device = run.stages[name], world().device

    def work(workspace: Workspace) -> None:
        store = FeatureStore((data.warped or data.features).folder)
        lang = load_language(source.folder / MODEL_FOLDER if source else language.folder)
        shards, skipped = make_shards(
            store,
            lang,
            run.lang.unknown_word,
            device,
            run.lang.normalize,
            run.features.frame_seconds,
            data.labels and load_labels(data.labels.folder, config.unsupervised),
        )
        skipped = all_sum(skipped)
        check_share(name, skipped, len(store.lengths), run.max_skipped)
        training = _begin(workspace, config, run, shards, lang, source and source.folder, data)
        if config.iterations:
            run_iterations(training, workspace, run.seed)
            realign(training)
        complete_adaptation(training)
        latest = {key: value for report in training.history for key, value in report.items()}
        warn_of_backing_off(
            name, {k: v for key in BACKED_OFF for k, v in latest.get(key, {}).items()}
        )
        if config.pronunciations.estimate:
            update_pronunciations(training)
        _save(training, skipped, data.features.digest, workspace)

    inputs = {
        "stage": {**asdict(config), "source": source and source.digest, "decode": None},
        "engine": [choose_backend(run.search.backend, device), device.type],
        "data": [each and each.digest for each in data],
        "language": language.digest,
        "unknown_word": run.lang.unknown_word,
        "normalize": run.lang.normalize,
        "hmm": asdict(run.hmm),
        "files": cache.digests.of_files([*run.hmm.files(), *config.tree.files()]),
        "seed": run.seed,
    }
    return cache.shared_step(name, _VERSION, inputs, work)


def _begin(
    workspace: Workspace,
    config: GmmStageConfig,
    run: RunConfig,
    shards: list[Shard],
    language: Language,
    source: Path | None,
    data: TrainingData,
) -> Training:
    """From the checkpoint if there is one, else from the source stage, else from nothing."""
    device, sample = world().device, data.warped_sample and FeatureStore(data.warped_sample.folder)
    setting = config, shards, find_engine(run.search, device), sample
    if resumed := resume(workspace, shards, language, device):
        return Training(*setting, *resumed)
    if source is None:
        deltas = Deltas(config.front_end.delta_order, config.front_end.delta_window)
        front_end = FrontEnd(FeatureExtractor(run.features, config.training_warps), deltas)
        options = config.mixtures.update_options()
        model = flat_start(shards, front_end.to(device), language, run.hmm, options, device)
        training = Training(*setting, replace(model, adaptation=planned_adaptation(config)))
        realign(training)
        return training
    training = Training(*setting, load_model(source / MODEL_FOLDER, device))
    if config.iterations or config.adapts_features:
        training.change(front_end=training.model.front_end.with_warps(config.training_warps))
    if _TRAINED_ON.read_json(source / _TRAINED_ON_FILE)["features"] == data.features.digest:
        read_findings(shards, source / _FINDINGS_FOLDER, device)
    else:
        align_new_data(training)
    if config.iterations:
        restart(training)
    elif config.adapts_features:
        training.change(adaptation=planned_adaptation(config))
    return training


def _save(training: Training, skipped: list[Skipped], features: str, workspace: Workspace) -> None:
    folder, acoustic = workspace.folder, training.model.acoustic
    write_findings(training.shards, folder / _FINDINGS_FOLDER)
    unaligned, untrained = training.sum_over_shards(_unaligned), _untrained_phones(training)
    if not is_leader():
        return
    if untrained and training.config.source is None:
        logger.warning(
            "%s: the training speech never has the phones %s, so words with them will be "
            "recognised badly. Add speech that has them, or map them to others in the lexicon.",
            *(workspace.name, some_of(untrained, 20)),
        )
    save_model(training.model, folder / MODEL_FOLDER)
    save_skipped(skipped + unaligned, folder / SKIPPED_FILE)
    sizes = {"pdfs": acoustic.num_pdfs, "gaussians": acoustic.num_gaussians}
    report = {**sizes, "untrained_phones": untrained, "iterations": training.history}
    REPORT.write_json(folder / REPORT_FILE, report)
    _TRAINED_ON.write_json(folder / _TRAINED_ON_FILE, {"features": features})


def _unaligned(shard: Shard) -> list[Skipped]:
    reason = "it could not be aligned. Check that its transcript is right, and its audio whole."
    utterances = zip(shard.names, shard.transcripts, shard.is_aligned, strict=True)
    return [Skipped(name, reason) for name, words, ok in utterances if words is not None and not ok]


def _untrained_phones(training: Training) -> list[str]:
    phones, transitions = training.model.language.phones, training.model.transitions
    families = phone_families(phones, transitions.tree.shares_variants)
    is_seen = np.isin(families, families[transitions.phones[count_transitions(training) > 0]])
    unseen = np.unique(phones.families[1:][~(is_seen | phones.is_silence)[1:]])
    return [phones.names[family] for family in unseen.tolist()]
