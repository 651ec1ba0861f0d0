"""The step that trains one GMM system, from its inputs on disk to its outputs."""

import logging
from dataclasses import asdict
from pathlib import Path

import numpy as np

from asrkit.acoustic.adaptation.outcome import warn_of_backing_off
from asrkit.errors import Skipped, some_of
from asrkit.features.context import Deltas
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.front_end import FrontEnd
from asrkit.lang.language import Language
from asrkit.lang.variants import phone_families
from asrkit.model.folder import load_language, load_model
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.ranks.world import is_leader, world
from asrkit.search.backends import choose_backend, find_engine
from asrkit.speech.store import FeatureStore
from asrkit.training.alignments import read_findings
from asrkit.training.checkpoints import resume
from asrkit.training.config import RunSettings
from asrkit.training.gmm.adaptation import complete_adaptation, planned_adaptation
from asrkit.training.gmm.config import GmmStageConfig
from asrkit.training.gmm.flat_start import flat_start
from asrkit.training.gmm.loop import run_iterations
from asrkit.training.gmm.restart import restart
from asrkit.training.gmm.speakers import BACKED_OFF, align_new_data
from asrkit.training.gmm.state import GmmTraining
from asrkit.training.gmm.steps import count_transitions, realign, update_pronunciations
from asrkit.training.shards import Shard
from asrkit.training.stages import (
    FINDINGS_FOLDER,
    MODEL_FOLDER,
    TrainingData,
    open_shards,
    save_training,
    was_trained_on,
)

logger = logging.getLogger(__name__)

_VERSION = 5


def train_gmm(
    cache: Cache,
    name: str,
    run: RunSettings,
    config: GmmStageConfig,
    data: TrainingData,
    language: Artifact,
    source: Artifact | None,
) -> Artifact:
    """Leaves the model, the training set's alignment under it, and a report."""
    device = world().device

    def work(workspace: Workspace) -> None:
        lang = load_language(source.folder / MODEL_FOLDER if source else language.folder)
        shards, skipped = open_shards(name, run, data, lang)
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
        _save(training, skipped, data, workspace)

    inputs = {
        "stage": {**asdict(config), "source": source and source.digest, "decode": None},
        "engine": [choose_backend(run.search.backend, device), device.type],
        "data": data.digests(),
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
    run: RunSettings,
    shards: list[Shard],
    language: Language,
    source: Path | None,
    data: TrainingData,
) -> GmmTraining:
    """From the checkpoint if there is one, else from the source stage, else from nothing."""
    device, sample = world().device, data.warped_sample and FeatureStore(data.warped_sample.folder)
    engine = find_engine(run.search, device)
    if resumed := resume(workspace, shards, language, device):
        return GmmTraining(shards, engine, resumed.model, resumed.history, config, sample)
    if source is None:
        deltas = Deltas(config.front_end.delta_order, config.front_end.delta_window)
        front_end = FrontEnd(FeatureExtractor(run.features, config.training_warps), deltas)
        options = config.mixtures.update_options()
        model = flat_start(shards, front_end.to(device), language, run.hmm, options, device)
        training = GmmTraining(shards, engine, model, [], config, sample)
        training.change_gmms(adaptation=planned_adaptation(config))
        realign(training)
        return training
    model = load_model(source / MODEL_FOLDER, device)
    training = GmmTraining(shards, engine, model, [], config, sample)
    training.change(acoustic=training.gmms)
    if config.iterations or config.adapts_features:
        training.change_gmms(front_end=training.gmms.front_end.with_warps(config.training_warps))
    if was_trained_on(source, data):
        read_findings(shards, source / FINDINGS_FOLDER, device)
    else:
        align_new_data(training)
    if config.iterations:
        restart(training)
    elif config.adapts_features:
        training.change_gmms(adaptation=planned_adaptation(config))
    return training


def _save(
    training: GmmTraining, skipped: list[Skipped], data: TrainingData, workspace: Workspace
) -> None:
    untrained = _untrained_phones(training)
    if untrained and training.config.source is None and is_leader():
        logger.warning(
            "%s: the training speech never has the phones %s, so words with them will be "
            "recognised badly. Add speech that has them, or map them to others in the lexicon.",
            *(workspace.name, some_of(untrained, 20)),
        )
    save_training(training, skipped, data, workspace.folder, {"untrained_phones": untrained})


def _untrained_phones(training: GmmTraining) -> list[str]:
    phones, transitions = training.model.language.phones, training.model.transitions
    families = phone_families(phones, transitions.tree.shares_variants)
    is_seen = np.isin(families, families[transitions.phones[count_transitions(training) > 0]])
    unseen = np.unique(phones.families[1:][~(is_seen | phones.is_silence)[1:]])
    return [phones.names[family] for family in unseen.tolist()]
