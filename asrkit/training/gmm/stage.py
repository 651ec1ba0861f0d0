"""The stage that trains a GMM system: one EM loop, from monophones to speaker-adaptive training."""

from dataclasses import asdict
from functools import partial

import numpy as np

from asrkit.acoustic.adaptation.outcome import warn_of_backing_off
from asrkit.errors import some_of
from asrkit.lang.variants import phone_families
from asrkit.model.folder import load_language
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.ranks.world import world
from asrkit.search.backends import choose_backend
from asrkit.training.alignments import read_alignments
from asrkit.training.config import RunSettings
from asrkit.training.gmm.adaptation import (
    BACKED_OFF,
    align_new_data,
    complete_adaptation,
    planned_adaptation,
    update_family,
    update_transforms,
    update_warps,
)
from asrkit.training.gmm.config import GmmStageConfig
from asrkit.training.gmm.initialization import flat_start, restart
from asrkit.training.gmm.steps import (
    GmmTraining,
    realign,
    reestimate,
    update_hlda,
    update_mllt,
    update_pronunciations,
)
from asrkit.training.stages import (
    ALIGNMENT_FOLDER,
    MODEL_FOLDER,
    TrainingData,
    model_in,
    was_trained_on,
)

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
    """Leave the model, the training set's alignment under it, and a report."""

    def work(workspace: Workspace) -> None:
        folder = source.folder / MODEL_FOLDER if source else language.folder
        training = GmmTraining(workspace, run, data, load_language(folder))
        training.config = config
        if not training.resume():
            _begin(training, source)
        if config.iterations:
            _run_iterations(training)
            realign(training)
        _finish(training)

    inputs = {
        "stage": {**config.training_settings(), "source": source and source.digest},
        "engine": [choose_backend(run.search.backend, world().device), world().device.type],
        "data": data.digests(),
        "language": language.digest,
        "unknown_word": run.lang.unknown_word,
        "normalize": run.lang.normalize,
        "hmm": asdict(run.hmm),
        "files": cache.digests.of_files([*run.hmm.files(), *config.tree.files()]),
        "seed": run.seed,
    }
    return cache.shared_step(name, _VERSION, inputs, work)


def _begin(training: GmmTraining, source: Artifact | None) -> None:
    """Give the training its first model and alignment."""
    if source is None:
        flat_start(training)
        realign(training)
        return
    config = training.config
    training.model = model_in(source)
    training.change(acoustic=training.gmms)
    if config.iterations or config.adapts_features:
        training.change_gmms(front_end=training.gmms.front_end.with_warps(config.training_warps))
    if was_trained_on(source, training.data):
        read_alignments(training.shards, source.folder / ALIGNMENT_FOLDER)
    else:
        align_new_data(training)
    if config.iterations:
        restart(training)
    elif config.adapts_features:
        training.change_gmms(adaptation=planned_adaptation(config))


def _run_iterations(training: GmmTraining) -> None:
    config, vtln = training.config, training.config.vtln
    # The steps that may come before an update, in order, each with the iterations it is due in.
    schedule = [
        (partial(realign, training), config.align.at_iterations),
        (partial(update_mllt, training), config.mllt.at_iterations),
        (partial(update_hlda, training), config.hlda.at_iterations),
        (partial(update_warps, training), vtln.at_iterations if vtln.warps_filters else []),
        (partial(update_family, training), vtln.at_iterations if vtln.is_linear else []),
        (partial(update_transforms, training), config.transform_iterations),
    ]
    training.run_iterations(config.iterations, partial(reestimate, training), schedule)


def _finish(training: GmmTraining) -> None:
    complete_adaptation(training)
    latest = {key: value for report in training.history for key, value in report.items()}
    backed_off = {name: why for key in BACKED_OFF for name, why in latest.get(key, {}).items()}
    warn_of_backing_off(training.workspace.name, backed_off)
    if training.config.pronunciations.estimate:
        update_pronunciations(training)
    untrained = _untrained_phones(training)
    if untrained and training.config.source is None:
        training.warn(
            f"the training speech never has the phones {some_of(untrained, 20)}, so words with "
            "them will be recognised badly. Add speech that has them, or map them to others in the "
            "lexicon."
        )
    training.save(untrained_phones=untrained)


def _untrained_phones(training: GmmTraining) -> list[str]:
    phones, transitions = training.model.language.phones, training.model.transitions
    families = phone_families(phones, transitions.tree.shares_variants)
    is_seen = np.isin(families, families[transitions.phones[training.count_transitions() > 0]])
    unseen = np.unique(phones.families[1:][~(is_seen | phones.is_silence)[1:]])
    return [phones.names[family] for family in unseen.tolist()]
