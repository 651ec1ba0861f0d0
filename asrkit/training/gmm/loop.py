"""The one EM loop, for monophones, triphones, global transforms and speaker-adaptive training."""

from collections.abc import Callable, Collection

import numpy as np

from asrkit.pipeline.cache import Workspace
from asrkit.training.checkpoints import with_checkpoints
from asrkit.training.gmm.adaptation import update_family
from asrkit.training.gmm.config import GmmStageConfig
from asrkit.training.gmm.speakers import update_transforms, update_warps
from asrkit.training.gmm.state import GmmTraining
from asrkit.training.gmm.steps import realign, reestimate, update_hlda, update_mllt
from asrkit.training.state import Report

Schedule = list[tuple[Callable[[GmmTraining], Report], Collection[int]]]


def schedule(config: GmmStageConfig) -> Schedule:
    """The steps that may come before an update, in order, each with the iterations it is due in."""
    vtln = config.vtln
    return [
        (realign, config.align.at_iterations),
        (update_mllt, config.mllt.at_iterations),
        (update_hlda, config.hlda.at_iterations),
        (update_warps, vtln.at_iterations if vtln.warps_filters else ()),
        (update_family, vtln.at_iterations if vtln.is_linear else ()),
        (update_transforms, config.transform_iterations),
    ]


def run_iterations(training: GmmTraining, workspace: Workspace, seed: int) -> None:
    def iterate(iteration: int) -> tuple[Report, bool]:
        report: Report = {}
        due = [step for step, iterations in schedule(training.config) if iteration in iterations]
        for step in due:
            report |= step(training)
        random = np.random.default_rng([seed, iteration])
        return report | reestimate(training, _gaussians_after(training, iteration), random), bool(
            due
        )

    with_checkpoints(training, workspace, training.config.iterations, iterate)


def _gaussians_after(training: GmmTraining, iteration: int) -> int:
    """How many Gaussians to grow to. The last iteration adds none, as they would go untrained."""
    config, least = training.config, training.gmms.gmm.num_pdfs
    growing = min(config.mixtures.growth_iterations, config.iterations - 1)
    if iteration > growing:
        return 0
    return least + (config.mixtures.gaussians - least) * iteration // growing
