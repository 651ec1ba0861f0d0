"""Running work as a cluster job, through submitit."""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from asrkit.errors import AsrkitError, check_settings, require

logger = logging.getLogger(__name__)

KINDS = ("inline", "slurm", "local")
_LOG_LINES = 8


@dataclass
class LauncherConfig:
    kind: str = "inline"  # set by the group: launcher=slurm, or launcher=local
    nodes: int = 1
    gpus_per_node: int = 0
    ranks_per_node: int | None = None  # by default one for each GPU, or just one
    cpus_per_rank: int = 4
    memory_gb: int | None = None  # for each node
    minutes: int = 1440  # at this limit the job is queued again, and resumes
    requeues: int = 10  # at most
    partition: str | None = None
    account: str | None = None
    setup: list[str] = field(default_factory=list)  # shell lines to run first, as `module load`
    sbatch: list[str] = field(default_factory=list)  # further options, as "qos=long"

    @property
    def ranks(self) -> int:
        """On each node."""
        return self.ranks_per_node or max(self.gpus_per_node, 1)

    def validate(self) -> None:
        require(self.kind in KINDS, f"launcher.kind must be one of {', '.join(KINDS)}.")
        positive = ["nodes", "cpus_per_rank", "minutes"]
        positive += [k for k in ("ranks_per_node", "memory_gb") if getattr(self, k) is not None]
        check_settings("launcher", self, positive, ["gpus_per_node", "requeues"])
        require(
            self.nodes == 1 or self.kind == "slurm",
            f"launcher.nodes is {self.nodes}, which needs launcher=slurm.",
        )
        require(
            self.ranks == 1 or self.kind != "inline",
            "the launcher asks for several ranks. Add launcher=slurm or launcher=local.",
        )


@dataclass
class _Task:
    """What each rank of a job runs. Steps resume by themselves, so a requeue needs no state."""

    work: Callable[[], Any]
    is_local: bool

    def __call__(self) -> Any:
        ranks = _submitit().helpers.TorchDistributedEnvironment()
        ranks.export(set_cuda_visible_devices=False, overwrite=True)
        if self.is_local:
            os.environ["MASTER_ADDR"] = "127.0.0.1"
        try:
            return self.work()
        except AsrkitError as error:
            return AsrkitError(str(error))

    def checkpoint(self) -> Any:
        return _submitit().helpers.DelayedSubmission(self)


def submit(work: Callable[[], Any], config: LauncherConfig, logs: Path) -> Callable[[], Any]:
    """Queue `work` for every rank of a job. Returns a function that waits for rank 0's result."""
    submitit = _submitit()
    try:
        job = executor(config, logs).submit(_Task(work, config.kind == "local"))
    except (RuntimeError, OSError) as error:
        raise AsrkitError(
            f"the job could not be submitted: {error}\n"
            "Check the launcher's settings, or rehearse on this machine with launcher=local."
        ) from error
    first = job.task(0)
    logger.info("submitted job %s, which logs to %s", job.job_id, first.paths.stderr)

    def wait() -> Any:
        try:
            job.wait()
            result = first.result()
        except submitit.core.utils.UncompletedJobError as error:
            ending = "\n".join((first.stderr() or "").splitlines()[-_LOG_LINES:])
            raise AsrkitError(
                f"job {job.job_id} did not finish:\n{ending}\nIts logs are in {logs}. "
                "Run the same command again to resume."
            ) from error
        if isinstance(result, AsrkitError):
            raise result
        return result

    return wait


def executor(config: LauncherConfig, logs: Path) -> Any:
    shared: dict[str, Any] = {"setup": config.setup}
    if config.gpus_per_node:
        shared["gpus_per_node"] = config.gpus_per_node
    if config.kind == "local":
        local = _submitit().LocalExecutor(logs, max_num_timeout=config.requeues)
        local.update_parameters(**shared, tasks_per_node=config.ranks, timeout_min=config.minutes)
        return local
    slurm = _submitit().SlurmExecutor(logs, max_num_timeout=config.requeues)
    options = (option.lstrip("-").partition("=") for option in config.sbatch)
    slurm.update_parameters(
        **shared,
        job_name="asrkit",
        nodes=config.nodes,
        ntasks_per_node=config.ranks,
        cpus_per_task=config.cpus_per_rank,
        mem=config.memory_gb and f"{config.memory_gb}G",
        time=config.minutes,
        partition=config.partition,
        account=config.account,
        additional_parameters={name: value or True for name, _, value in options},
    )
    return slurm


def _submitit() -> ModuleType:
    try:
        return import_module("submitit")
    except ImportError as error:
        raise AsrkitError("launching jobs needs submitit. Run: pip install submitit") from error
