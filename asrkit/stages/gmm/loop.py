"""The one EM loop, for monophones, triphones, LDA+MLLT and speaker-adaptive training."""

import logging
from collections.abc import Callable, Collection

import numpy as np

from asrkit.pipeline.cache import Workspace
from asrkit.pipeline.progress import track
from asrkit.recognizer.packing import pack
from asrkit.stages.gmm.config import GmmStageConfig
from asrkit.stages.gmm.steps import Report, realign, reestimate, update_fmllr, update_mllt
from asrkit.stages.gmm.training import Training

logger = logging.getLogger(__name__)

Schedule = list[tuple[Callable[[Training], Report], Collection[int]]]


def schedule(config: GmmStageConfig) -> Schedule:
    """The steps that may come before an update, in order, each with the iterations it is due in."""
    return [
        (realign, config.align.iterations),
        (update_mllt, config.mllt.iterations),
        (update_fmllr, config.fmllr.iterations),
    ]


def run_iterations(training: Training, workspace: Workspace, seed: int) -> None:
    """Run the iterations that are left, with a checkpoint after each."""
    done, last = len(training.history), training.config.iterations
    for iteration in track(range(done + 1, last + 1), workspace.name, last, done):
        report: Report = {"iteration": iteration}
        for step, iterations in schedule(training.config):
            if iteration in iterations:
                report |= step(training)
        random = np.random.default_rng([seed, iteration])
        report |= reestimate(training, _gaussians_after(training, iteration), random)
        logger.debug("%s: %s", workspace.name, report)
        training.history.append(report)
        fields, arrays = pack(training.model)
        state = {"model": fields, "history": training.history}
        workspace.save_checkpoint(arrays | training.findings(), state)


def _gaussians_after(training: Training, iteration: int) -> int:
    """How many Gaussians to grow to. The last iteration adds none, as they would go untrained."""
    config, least = training.config, training.model.acoustic.num_pdfs
    growing = min(config.mixtures.growth_iterations, config.iterations - 1)
    if iteration > growing:
        return 0
    return least + (config.mixtures.gaussians - least) * iteration // growing
