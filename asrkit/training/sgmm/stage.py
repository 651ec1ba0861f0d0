"""The steps that train an SGMM, from a finished GMM stage to their outputs."""

import logging
import shutil
from dataclasses import asdict, replace

import numpy as np

from asrkit.model.folder import load_model, save_model
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.ranks.world import is_leader, world
from asrkit.speech.store import FeatureStore
from asrkit.training.checkpoints import resume, with_checkpoints
from asrkit.training.config import RunSettings
from asrkit.training.sgmm import steps
from asrkit.training.sgmm.config import SgmmFmllrConfig, SgmmStageConfig
from asrkit.training.sgmm.speech import SgmmSpeech, with_sgmm
from asrkit.training.sgmm.steps import SgmmTraining
from asrkit.training.sgmm.ubm import load_ubm, train_ubm
from asrkit.training.stages import MODEL_FOLDER, REPORT, REPORT_FILE, Trained, save_training
from asrkit.training.state import Report

logger = logging.getLogger(__name__)

_VERSION = 1
_VECTORS = "speaker_vectors"  # in a checkpoint


def train_sgmm(
    cache: Cache, name: str, run: RunSettings, config: SgmmStageConfig, source: Trained
) -> Artifact:
    """Its seconds include those of the UBM."""
    if not config.iterations:
        return _keep(cache, name, config.fmllr, source.result)
    ubm, device = train_ubm(cache, run, config.ubm, source), world().device

    def work(workspace: Workspace) -> None:
        (old, skipped), (gaussians, history) = source.reopen(name, run), load_ubm(ubm, device)
        speakers = len(FeatureStore(source.data.features.folder).speaker_names)
        speech = SgmmSpeech(ubm.folder, np.zeros((speakers, 0), np.float32))
        training = SgmmTraining(old.shards, old.engine, old.model, [], config, speech)
        if resumed := resume(workspace, old.shards, old.model.language, device):
            training.model, training.history = resumed.model, resumed.history
            speech.vectors = resumed.arrays[_VECTORS]
        else:
            steps.start(training, gaussians)
        with_checkpoints(
            *(training, workspace, config.iterations),
            iterate=lambda iteration: _iterate(training, iteration, run.seed),
            more_arrays=lambda: {_VECTORS: speech.vectors},
        )
        steps.realign(training)
        _warn(name, training)
        speech.save(workspace.folder)
        save_training(training, skipped, source.data, workspace.folder, {"ubm": history})

    stage = {**asdict(replace(config, fmllr=SgmmFmllrConfig())), "source": None, "decode": None}
    result = cache.shared_step(
        name, _VERSION, {"stage": stage, "ubm": ubm.digest, **source.inputs(run)}, work
    )
    seconds = ubm.seconds + result.seconds
    if config.fmllr.enabled:  # which only decoding does, so it is no reason to train again
        result = _keep(cache, f"{name} fmllr", config.fmllr, result, is_same_stage=True)
    return result._replace(seconds=seconds)


def _iterate(training: SgmmTraining, iteration: int, seed: int) -> tuple[Report, bool]:
    config, speakers = training.config, training.config.speaker_vectors
    report: Report = {}
    for step, due in (
        (steps.realign, config.align.at_iterations),
        (steps.update_speakers, speakers.at_iterations if speakers.dimension else []),
        (steps.grow, config.subspace.at_iterations),
    ):
        if iteration in due:
            report |= step(training)
    # Sub-states are split at the end of the iteration before, whose occupancies decide.
    splits = sorted({each for each in config.substates.at_iterations if each <= config.iterations})
    substates, least = 0, len(training.sgmm.layout.sizes)
    if iteration + 1 in splits:
        share = (splits.index(iteration + 1) + 1) / len(splits)
        substates = round(least + share * (config.substates.count - least))
    report |= steps.reestimate(training, substates, np.random.default_rng([seed, iteration]))
    return report, iteration in config.align.at_iterations


def _warn(name: str, training: SgmmTraining) -> None:
    if not is_leader():
        return
    last, sgmm = training.history[-1], training.sgmm
    if 2 * last["ill_conditioned"] > sgmm.num_gaussians:
        logger.warning(
            "%s: the speech does not determine the projections of %d of the %d Gaussians, so "
            "their statistics were floored. Lower ubm.gaussians, subspace.dimension or "
            "speaker_vectors.dimension, or add speech.",
            *(name, last["ill_conditioned"], sgmm.num_gaussians),
        )
    wanted = training.config.subspace.dimension or 0
    if sgmm.vectors.shape[1] < wanted:
        logger.warning(
            "%s: the subspace grew to %d of its %d dimensions. Name more subspace.at_iterations.",
            *(name, sgmm.vectors.shape[1], wanted),
        )


def _keep(
    cache: Cache, name: str, config: SgmmFmllrConfig, source: Artifact, is_same_stage: bool = False
) -> Artifact:
    def work(workspace: Workspace) -> None:
        folder = shutil.copytree(source.folder, workspace.folder, dirs_exist_ok=True)
        model = load_model(folder / MODEL_FOLDER, world().device)
        least = config.min_frames if config.enabled else None
        save_model(with_sgmm(model, fmllr_frames=least), folder / MODEL_FOLDER)
        if not is_same_stage:
            report = REPORT.read_json(folder / REPORT_FILE)
            REPORT.write_json(folder / REPORT_FILE, {**report, "iterations": []})

    return cache.step(name, _VERSION, {"fmllr": asdict(config), "source": source.digest}, work)
