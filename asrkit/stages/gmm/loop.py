"""The one EM loop, for monophones, triphones, global transforms and speaker-adaptive training."""

import logging
from collections.abc import Callable, Collection

import numpy as np
import torch

from asrkit.io.stored import Fields
from asrkit.lang.language import Language
from asrkit.pipeline.cache import Workspace
from asrkit.pipeline.progress import track
from asrkit.ranks.world import by_leader, is_leader, world
from asrkit.recognizer.model import Model
from asrkit.recognizer.packing import pack, unpack
from asrkit.stages.gmm.adaptation import update_family
from asrkit.stages.gmm.config import GmmStageConfig
from asrkit.stages.gmm.findings import findings_are_sound, read_findings, write_findings
from asrkit.stages.gmm.shard import Shard
from asrkit.stages.gmm.speakers import update_transforms, update_warps
from asrkit.stages.gmm.steps import realign, reestimate, update_hlda, update_mllt
from asrkit.stages.gmm.training import Report, Training

logger = logging.getLogger(__name__)

Schedule = list[tuple[Callable[[Training], Report], Collection[int]]]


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


def run_iterations(training: Training, workspace: Workspace, seed: int) -> None:
    """Run the iterations that are left, with a checkpoint after each."""
    done, last = len(training.history), training.config.iterations
    findings = ""
    for iteration in track(range(done + 1, last + 1), workspace.name, last, done):
        report: Report = {"iteration": iteration}
        payload = world().payload
        due = [step for step, iterations in schedule(training.config) if iteration in iterations]
        for step in due:
            report |= step(training)
        random = np.random.default_rng([seed, iteration])
        report |= reestimate(training, _gaussians_after(training, iteration), random)
        training.history.append(report)
        if due or not findings:  # they are as large as the corpus, and nothing else changes them
            findings = str(iteration)
            write_findings(training.shards, workspace.attachment(findings))
        if is_leader():
            fields, arrays, _ = pack(training.model)
            state = {"model": fields, "history": training.history, "findings": findings}
            workspace.save_checkpoint(arrays, state, findings)
        logger.debug("%s: %s, %d bytes shared", workspace.name, report, world().payload - payload)


def resume(
    workspace: Workspace, shards: list[Shard], language: Language, device: torch.device
) -> tuple[Model, list[Report]] | None:
    """The model and the history at the checkpoint, if there is one. Restores the shards too."""

    def is_sound(state: Fields) -> bool:
        return findings_are_sound(workspace.attachment(state["findings"]))

    if (checkpoint := by_leader(lambda: workspace.load_checkpoint(is_sound))) is None:
        return None
    arrays, state = checkpoint
    read_findings(shards, workspace.attachment(state["findings"]), device)
    logger.info("%s: resuming after iteration %d", workspace.name, len(state["history"]))
    return unpack(state["model"], arrays, language, device), state["history"]


def _gaussians_after(training: Training, iteration: int) -> int:
    """How many Gaussians to grow to. The last iteration adds none, as they would go untrained."""
    config, least = training.config, training.model.acoustic.num_pdfs
    growing = min(config.mixtures.growth_iterations, config.iterations - 1)
    if iteration > growing:
        return 0
    return least + (config.mixtures.gaussians - least) * iteration // growing
