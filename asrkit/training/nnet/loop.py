"""The one loop that trains every network, and every RBM, by any loss, on any number of ranks."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from asrkit.errors import require
from asrkit.io.stored import Arrays, Fields
from asrkit.kernels.parallel import torch_threads
from asrkit.kernels.simd import has_bfloat16
from asrkit.nnet import state
from asrkit.nnet.memory import keep_freed_memory
from asrkit.nnet.muon import Muon
from asrkit.nnet.optimizers import Halving, make_optimizer, rate_share
from asrkit.pipeline.cache import Workspace
from asrkit.pipeline.progress import track
from asrkit.ranks.world import all_sum, by_leader, is_leader, mean_of_ranks, world
from asrkit.training.config import RunSettings
from asrkit.training.nnet.config import LearningConfig, LoopConfig

logger = logging.getLogger(__name__)

Forward = Callable[..., Tensor]

HELD_OUT_LOSS = "held_out_loss"
_MOST_ROLLBACKS = 8
_AVERAGED_MODELS = 20  # at most, evenly spread over the last steps
_MODULE, _OPTIMIZER, _KEPT = "module.", "optimizer.", "kept."


class Task(ABC):
    """A module, and the losses that it learns by. All ranks call every method.

    Attributes:
        steps: In each iteration, on each rank.
        renewals: The iterations before which its targets are made anew.
        rate_shares: The parameters that learn more slowly, each with its share of the rate.
    """

    module: nn.Module
    steps: int
    renewals: Collection[int] = ()
    rate_shares: Mapping[Tensor, float] = {}
    uses_all_parameters = True

    def renew(self, folder: Path) -> None:  # noqa: B027
        """Write new targets there, by the module as it is."""

    def use(self, folder: Path | None) -> None:  # noqa: B027
        """Use those targets from now on; for None, the first."""

    @abstractmethod
    def losses(self, forward: Forward, iteration: int, first: int) -> Iterator[Tensor]:
        """The loss of each step from the `first` on, computed when it is asked for."""

    @abstractmethod
    def evaluate(self) -> Fields:
        """The figures of an iteration that has ended."""


def learn(workspace: Workspace, task: Task, config: LearningConfig, seed: int) -> list[Fields]:
    """Train `task.module` in place, from any checkpoint on. Gives each iteration's figures."""
    keep_freed_memory()
    return _Loop(workspace, task, config, seed).run()


def learning_inputs(run: RunSettings, config: LearningConfig) -> Fields:
    """What `learn` depends on. Not the number of ranks, so that a run can resume on another."""
    device = world().device
    return {"seed": run.seed, "device": [device.type, is_mixed(config.loop, device)]}


@dataclass
class _Progress:
    iteration: int = 1
    step: int = 0
    loss: float = 0.0  # summed over the iteration's steps
    rollbacks: int = 0
    averaged: int = 0  # models
    renewed: int = 0  # the iteration whose targets are in use, if they are not the first
    renewed_bytes: int = 0  # of their files, to notice any that a crash cut short
    halving: Halving = field(default_factory=Halving)
    history: list[Fields] = field(default_factory=list)


class _Loop:
    def __init__(self, workspace: Workspace, task: Task, config: LearningConfig, seed: int) -> None:
        self._workspace, self._task, self._config, self._seed = workspace, task, config, seed
        self._replicas = _Replicas(task.module, config.loop, task.uses_all_parameters)
        self._optimizer = make_optimizer(
            task.module, config.optimizer, self._replicas.share, task.rate_shares
        )
        if isinstance(self._optimizer, Muon) and self._replicas.is_mixed:
            self._optimizer.precision = torch.bfloat16
        self._progress = _Progress()
        self._total = config.iterations * task.steps
        self._kept: Arrays = {}  # the best model so far, or the mean of the last ones
        self._good: list[tuple[Arrays, Fields]] = []  # this iteration's last two checkpoints
        self._is_retrying = False  # from the later of them

    def run(self) -> list[Fields]:
        name, last = self._workspace.name, self._config.iterations
        if checkpoint := by_leader(lambda: self._workspace.load_checkpoint(self._is_sound)):
            self._restore(*checkpoint)
            step, iteration = self._progress.step, self._progress.iteration
            logger.info("%s: resuming after step %d of iteration %d", name, step, iteration)
        self._save()
        done = self._progress.iteration - 1
        for iteration in track(range(done + 1, last + 1), name, last, done):
            if self._progress.halving.has_stopped:
                break
            self._choose_targets(iteration)
            with torch_threads():
                while self._progress.iteration == iteration:
                    if not (self._run_steps() and self._conclude()):
                        self._roll_back()
            self._save()
        return self._progress.history

    def _is_sound(self, fields: Fields) -> bool:
        size = _bytes_in(self._workspace.attachment(str(fields["renewed"])))
        return bool(size == fields["renewed_bytes"])

    def _choose_targets(self, iteration: int) -> None:
        progress = self._progress
        if iteration in self._task.renewals and progress.renewed != iteration:
            progress.renewed = iteration
            progress.halving.best = None
            folder = self._workspace.attachment(str(iteration))
            by_leader(lambda: folder.mkdir(exist_ok=True))
            self._task.renew(folder)
            progress.renewed_bytes = by_leader(partial(_bytes_in, folder))  # all ranks wait for it
            self._save()
        renewed = progress.renewed
        self._task.use(self._workspace.attachment(str(renewed)) if renewed else None)

    def _run_steps(self) -> bool:
        """Run to the end of the iteration. False if a loss is not a number before that."""
        progress, task = self._progress, self._task
        count = self._config.loop.checkpoint_steps
        losses = task.losses(self._replicas.forward, progress.iteration, progress.step)
        while progress.step < task.steps:
            total = torch.zeros((), device=world().device)
            for _ in islice(range(progress.step, task.steps), count):
                total += self._step(losses)
            self._replicas.agree()
            # Looked at only now, so that a GPU never waits for the host within these steps.
            tensors = task.module.state_dict().values()
            total += 0 * sum(each.sum() for each in tensors if each.is_floating_point())
            loss = all_sum(np.array([float(total)])).item() / world().size
            if not math.isfinite(loss):
                return False
            progress.loss += loss
            self._save()
        return True

    def _step(self, losses: Iterator[Tensor]) -> Tensor:
        progress = self._progress
        done = (progress.iteration - 1) * self._task.steps + progress.step
        _seed_step([self._seed, done, world().rank])
        for group in self._optimizer.param_groups:
            group["lr"] = self._rate(done) * self._replicas.rate_factor * group.get("share", 1.0)
        self._optimizer.zero_grad(set_to_none=True)
        loss = next(losses)
        loss.backward()
        self._optimizer.step()
        progress.step += 1
        self._replicas.after_step(done + 1)
        span = round(self._config.schedule.average_last * self._total)
        left = self._total - done - 1
        if left < span and left % -(-span // _AVERAGED_MODELS) == 0:
            self._add_to_average()
        return loss.detach()

    def _rate(self, done: int) -> float:
        share = rate_share(self._config.schedule, done / self._total)
        halvings = self._progress.halving.halvings + self._progress.rollbacks
        return self._config.optimizer.learning_rate * share * 0.5**halvings

    def _add_to_average(self) -> None:
        self._replicas.agree()
        self._progress.averaged += 1
        for name, values in state.module_arrays(self._task.module, _KEPT).items():
            if name in self._kept and values.dtype.kind == "f":
                values = self._kept[name] + (values - self._kept[name]) / self._progress.averaged
            self._kept[name] = values

    def _conclude(self) -> bool:
        """End the iteration. False if a held-out figure is not a number."""
        progress, task, last = self._progress, self._task, self._config.iterations
        if progress.averaged and progress.iteration == last:
            state.load_module_arrays(task.module, self._kept, _KEPT)
        report = {"iteration": progress.iteration, "loss": progress.loss / task.steps}
        report |= task.evaluate()
        if not all(map(math.isfinite, report.values())):
            return False
        report["learning_rate"] = self._rate(progress.iteration * task.steps)
        if progress.rollbacks:
            report["rollbacks"] = progress.rollbacks
        if self._config.schedule.kind == "halving":
            is_late = 2 * progress.iteration >= last
            if progress.halving.accepts(report.get(HELD_OUT_LOSS, report["loss"]), is_late):
                self._kept = state.module_arrays(task.module, _KEPT)
            else:
                state.load_module_arrays(task.module, self._kept, _KEPT)
                report["rejected"] = True
        logger.debug("%s: %s", self._workspace.name, report)
        progress.history.append(report)
        progress.iteration, progress.step, progress.loss = progress.iteration + 1, 0, 0.0
        return True

    def _roll_back(self) -> None:
        name, failed = self._workspace.name, self._progress
        require(
            failed.rollbacks < _MOST_ROLLBACKS,
            f"{name}: the loss is not a number, even with the learning rate halved "
            f"{_MOST_ROLLBACKS} times. Lower optimizer.learning_rate, or check your module.",
        )
        if self._is_retrying and len(self._good) > 1:  # its last step may have done the harm
            self._good.pop()
        self._restore(*self._good.pop())
        self._progress.rollbacks = failed.rollbacks + 1
        self._save()
        self._is_retrying = True
        logger.warning(
            f"{name}: the loss was not a number by step {failed.step} of iteration "
            f"{failed.iteration}. Training goes back to step {self._progress.step}, with half the "
            "learning rate."
        )

    def _save(self) -> None:
        arrays = state.module_arrays(self._task.module, _MODULE) | self._kept
        arrays |= state.optimizer_arrays(self._optimizer, _OPTIMIZER)
        latest = arrays, asdict(self._progress) | {"steps": self._task.steps}
        self._good = [*self._good[-1:], latest] if self._progress.step else [latest]
        self._is_retrying = False
        if is_leader():
            self._workspace.save_checkpoint(*latest, str(self._progress.renewed))

    def _restore(self, arrays: Arrays, fields: Fields) -> None:
        state.load_module_arrays(self._task.module, arrays, _MODULE)
        state.load_optimizer_arrays(self._optimizer, arrays, _OPTIMIZER)
        self._kept = {name: values for name, values in arrays.items() if name.startswith(_KEPT)}
        fields = fields | {"halving": Halving(**fields["halving"]), "history": [*fields["history"]]}
        ratio = self._task.steps / fields.pop("steps")  # not 1 on another number of ranks
        self._progress = progress = _Progress(**fields)
        progress.step, progress.loss = round(progress.step * ratio), progress.loss * ratio


class _Replicas:
    """The ranks' copies of a module, which share each gradient or are averaged now and then.

    `rate_factor` makes up for the average, which shrinks each rank's steps.
    """

    def __init__(self, module: nn.Module, config: LoopConfig, uses_all_parameters: bool) -> None:
        here = world()
        self._module = module
        self._every = config.average_every if here.size > 1 else 0
        self.is_mixed = is_mixed(config, here.device)
        self.rate_factor = here.size if self._every else 1
        self._wrapped = module
        if here.size > 1 and not self._every:
            self._wrapped = DistributedDataParallel(
                module,
                broadcast_buffers=False,
                process_group=here.device_group,
                find_unused_parameters=not uses_all_parameters,
            )

    def forward(self, *inputs: Any) -> Tensor:
        if not self.is_mixed:
            return self._wrapped(*inputs)
        with torch.autocast(world().device.type, torch.bfloat16, cache_enabled=False):
            return self._wrapped(*inputs)

    def share(self, statistic: Tensor) -> Tensor:
        """Average an optimizer's statistic if gradients are shared, as its steps must agree."""
        return statistic if self._every else mean_of_ranks(statistic)

    def after_step(self, steps: int) -> None:
        if self._every and steps % self._every == 0:
            self.agree()

    @torch.no_grad()
    def agree(self) -> None:
        """Average the ranks' copies. With shared gradients only the buffers differ."""
        stored = self._module.state_dict()  # which leaves out constants
        state = [values for name, values in self._module.named_buffers() if name in stored]
        state += self._module.parameters() if self._every else ()
        if world().size == 1 or not (state := [x for x in state if x.is_floating_point()]):
            return
        means = mean_of_ranks(torch.cat([each.flatten() for each in state]))
        for values, mean in zip(state, means.split([x.numel() for x in state]), strict=True):
            values.copy_(mean.view_as(values))


def is_mixed(config: LoopConfig, device: torch.device) -> bool:
    """Whether products are taken in bfloat16, whose range needs no scaling of the loss."""
    if config.precision != "auto":
        return config.precision == "bfloat16"
    is_able = device.type == "cpu" and has_bfloat16()
    if device.type == "cuda":
        is_able = torch.cuda.get_device_capability(device)[0] >= 8
    return all_sum(np.array([int(is_able)])).item() == world().size  # so that all ranks agree


def _bytes_in(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def _seed_step(entropy: list[int]) -> None:
    """Seed torch for a step, so that a resumed run draws what an unbroken one would."""
    seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
    torch.default_generator.manual_seed(seed)
    if world().device.type == "cuda":
        with torch.cuda.device(world().device):
            torch.cuda.manual_seed(seed)
