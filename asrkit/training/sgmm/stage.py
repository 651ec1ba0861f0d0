"""The stage that trains an SGMM, from a finished GMM stage to its outputs."""

import shutil
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from asrkit.model.folder import save_model
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.speech.store import FeatureStore
from asrkit.training.config import RunSettings
from asrkit.training.sgmm import steps
from asrkit.training.sgmm.config import SgmmFmllrConfig, SgmmStageConfig
from asrkit.training.sgmm.ubm import load_ubm, train_ubm
from asrkit.training.stages import MODEL_FOLDER, REPORT, REPORT_FILE, Trained, Training, model_in

_VERSION = 1


def train_sgmm(
    cache: Cache, name: str, run: RunSettings, config: SgmmStageConfig, source: Trained
) -> Artifact:
    """Train a UBM and then the SGMM. With no iterations, keep the source's SGMM."""
    if not config.iterations:
        return _keep(cache, name, config.fmllr, source.result)
    ubm = train_ubm(cache, run, config.ubm, source)

    def work(training: Training) -> None:
        gaussians, history = load_ubm(ubm)
        if not training.resume():
            steps.start(training, config, gaussians)
        speakers = len(FeatureStore(source.data.features.folder).speaker_names)
        vectors = training.extra.get(steps.VECTORS_KEY, np.zeros((speakers, 0), np.float32))
        inputs = steps.SgmmInputs(ubm.folder, vectors)
        _run_iterations(training, config, inputs)
        _warn(training, config)
        inputs.save(training.workspace.folder)
        training.save(ubm=history)

    settings = {"stage": replace(config, fmllr=SgmmFmllrConfig()).training_settings()}
    result = source.next_step(cache, run, name, _VERSION, settings, work, ubm=ubm)
    if not config.fmllr.enabled:
        return result
    # Only decoding does fMLLR, so that is no reason to train again.
    kept = _keep(cache, f"{name} fmllr", config.fmllr, result, is_same_stage=True)
    return kept._replace(seconds=result.seconds)


def _run_iterations(training: Training, config: SgmmStageConfig, inputs: steps.SgmmInputs) -> None:
    realign = partial(training.align, config.align, inputs.scores)
    speakers = config.speaker_vectors
    update_speakers = partial(steps.update_speakers, training, speakers, inputs)
    schedule = [
        (realign, config.align.at_iterations),
        (update_speakers, speakers.at_iterations if speakers.dimension else []),
        (partial(steps.grow, training, config.subspace), config.subspace.at_iterations),
    ]
    update = partial(steps.reestimate, training, config, inputs)
    training.run_iterations(config.iterations, update, schedule)
    realign()


def _warn(training: Training, config: SgmmStageConfig) -> None:
    sgmm = steps.sgmm_of(training.model)
    floored = training.history[-1]["ill_conditioned"]
    if 2 * floored > sgmm.num_gaussians:
        training.warn(
            f"the speech does not determine the projections of {floored} of the "
            f"{sgmm.num_gaussians} Gaussians, so their statistics were floored. Lower "
            "ubm.gaussians, subspace.dimension or speaker_vectors.dimension, or add speech."
        )
    if (reached := sgmm.vectors.shape[1]) < (config.subspace.dimension or 0):
        training.warn(
            f"the subspace grew to {reached} of its {config.subspace.dimension} dimensions. "
            "Name more subspace.at_iterations."
        )


def _keep(
    cache: Cache, name: str, config: SgmmFmllrConfig, source: Artifact, is_same_stage: bool = False
) -> Artifact:
    def work(workspace: Workspace) -> None:
        folder = shutil.copytree(source.folder, workspace.folder, dirs_exist_ok=True)
        least = config.min_frames if config.enabled else None
        save_model(steps.with_sgmm(model_in(source), fmllr_frames=least), folder / MODEL_FOLDER)
        if not is_same_stage:
            report = REPORT.read_json(folder / REPORT_FILE)
            REPORT.write_json(folder / REPORT_FILE, {**report, "iterations": []})

    return cache.step(name, _VERSION, {"fmllr": asdict(config), "source": source.digest}, work)
