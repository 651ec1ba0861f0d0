"""Running the iterations of any training, so that a killed run goes on from its last."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import torch

from asrkit.io.stored import Arrays, Fields
from asrkit.lang.language import Language
from asrkit.model.model import Model, pack_model, unpack_model
from asrkit.pipeline.cache import Workspace
from asrkit.pipeline.progress import track
from asrkit.ranks.world import by_leader, is_leader, world
from asrkit.training.alignments import findings_are_sound, read_findings, write_findings
from asrkit.training.shards import Shard
from asrkit.training.state import Report, Training

logger = logging.getLogger(__name__)

_MORE = "more."  # begins the names of arrays that are not the model's


class Resumed(NamedTuple):
    model: Model
    history: list[Report]
    arrays: Arrays


def with_checkpoints(
    training: Training,
    workspace: Workspace,
    last: int,
    iterate: Callable[[int], tuple[Report, bool]],
    more_arrays: Callable[[], Arrays] = dict,
) -> None:
    """Run the iterations that are left. Each also says whether it changed the shards' findings."""
    done, findings = len(training.history), ""
    for iteration in track(range(done + 1, last + 1), workspace.name, last, done):
        payload = world().payload
        report, has_findings = iterate(iteration)
        training.history.append(report := {"iteration": iteration, **report})
        if has_findings or not findings:  # they are as large as the corpus
            findings = str(iteration)
            write_findings(training.shards, workspace.attachment(findings))
        if is_leader():
            fields, arrays = pack_model(training.model)
            state = {"model": fields, "history": training.history, "findings": findings}
            workspace.save_checkpoint(
                arrays | {_MORE + k: v for k, v in more_arrays().items()}, state, findings
            )
        logger.debug("%s: %s, %d bytes shared", workspace.name, report, world().payload - payload)


def resume(
    workspace: Workspace, shards: list[Shard], language: Language, device: torch.device
) -> Resumed | None:
    """What the checkpoint holds, if there is one. Restores the shards too."""

    def is_sound(state: Fields) -> bool:
        return findings_are_sound(workspace.attachment(state["findings"]))

    if (checkpoint := by_leader(lambda: workspace.load_checkpoint(is_sound))) is None:
        return None
    arrays, state = checkpoint
    read_findings(shards, workspace.attachment(state["findings"]), device)
    logger.info("%s: resuming after iteration %d", workspace.name, len(state["history"]))
    more = {k.removeprefix(_MORE): arrays.pop(k) for k in list(arrays) if k.startswith(_MORE)}
    return Resumed(unpack_model(state["model"], arrays, language, device), state["history"], more)
