"""The step that trains one GMM system, from its inputs on disk to its outputs."""

import logging
from dataclasses import asdict
from pathlib import Path

import torch

from asrkit.errors import Skipped
from asrkit.features.context import Deltas
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.front_end import FrontEnd
from asrkit.io.stored import Format
from asrkit.lang.language import Language
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.recognizer.adaptation import warn_of_backing_off
from asrkit.recognizer.folder import load_language, load_model, save_model
from asrkit.recognizer.packing import unpack
from asrkit.search.backends import find_engine
from asrkit.stages.config import RunConfig
from asrkit.stages.features import FeatureStore
from asrkit.stages.gmm.config import GmmStageConfig
from asrkit.stages.gmm.flat_start import flat_start
from asrkit.stages.gmm.loop import run_iterations
from asrkit.stages.gmm.restart import restart
from asrkit.stages.gmm.shard import Shard, make_shards
from asrkit.stages.gmm.steps import BACKED_OFF, add_unadapted_model, realign
from asrkit.stages.gmm.training import Training, update_options
from asrkit.stages.skipped import SKIPPED_FILE, check_share, save_skipped

logger = logging.getLogger(__name__)

_VERSION = 2
_ALIGNMENT, _ALIGNMENT_FILE = Format("asrkit-alignment", 1), "alignment.safetensors"
REPORT, REPORT_FILE = Format("asrkit-training", 1), "training.json"
MODEL_FOLDER = "model"


def train_gmm(
    cache: Cache,
    name: str,
    run: RunConfig,
    features: Artifact,
    language: Artifact,
    source: Artifact | None,
) -> Artifact:
    """Leaves the model, the training set's alignment under it, and a report."""
    config, device = run.stages[name], torch.device(run.device)

    def work(workspace: Workspace) -> None:
        store, lang = FeatureStore(features.folder), load_language(language.folder)
        shards, skipped = make_shards(store, lang, run.lang.unknown_word, device)
        check_share(name, skipped, len(store.lengths), run.max_skipped)
        training = _begin(workspace, config, run, shards, lang, source and source.folder)
        run_iterations(training, workspace, run.seed)
        realign(training)
        if config.fmllr.iterations:
            add_unadapted_model(training)
            forms = [report[BACKED_OFF] for report in training.history if BACKED_OFF in report]
            warn_of_backing_off(name, forms[-1] if forms else {})
        _save(training, skipped, workspace.folder)

    inputs = {
        "stage": {**asdict(config), "source": source and source.digest},
        "features": features.digest,
        "language": language.digest,
        "unknown_word": run.lang.unknown_word,
        "hmm": asdict(run.hmm),
        "seed": run.seed,
    }
    return cache.step(name, _VERSION, inputs, work)


def _begin(
    workspace: Workspace,
    config: GmmStageConfig,
    run: RunConfig,
    shards: list[Shard],
    language: Language,
    source: Path | None,
) -> Training:
    """From the checkpoint if there is one, else from the source stage, else from nothing."""
    device = torch.device(run.device)
    setting = config, shards, find_engine(run.search, device)
    if checkpoint := workspace.load_checkpoint():
        arrays, state = checkpoint
        model = unpack(state["model"], arrays, language, device)
        training = Training(*setting, model, state["history"])
        training.restore_findings(arrays)
        logger.info("%s: resuming after iteration %d", workspace.name, len(training.history))
    elif source is not None:
        training = Training(*setting, load_model(source / MODEL_FOLDER, device))
        training.restore_findings(_ALIGNMENT.read_arrays(source / _ALIGNMENT_FILE)[0])
        restart(training)
    else:
        deltas = Deltas(config.front_end.delta_order, config.front_end.delta_window)
        front_end = FrontEnd(FeatureExtractor(run.features), deltas).to(device)
        model = flat_start(shards, front_end, language, run.hmm, update_options(config), device)
        training = Training(*setting, model)
        realign(training)
    return training


def _save(training: Training, skipped: list[Skipped], folder: Path) -> None:
    save_model(training.model, folder / MODEL_FOLDER)
    _ALIGNMENT.write_arrays(folder / _ALIGNMENT_FILE, training.findings())
    reason = "it could not be aligned. Check that its transcript is right, and its audio whole."
    unaligned = [
        Skipped(name, reason)
        for shard in training.shards
        for name, words, aligned in zip(
            shard.names, shard.transcripts, shard.is_aligned, strict=True
        )
        if words is not None and not aligned
    ]
    save_skipped(skipped + unaligned, folder / SKIPPED_FILE)
    acoustic = training.model.acoustic
    sizes = {"pdfs": acoustic.num_pdfs, "gaussians": acoustic.num_gaussians}
    REPORT.write_json(folder / REPORT_FILE, {**sizes, "iterations": training.history})
