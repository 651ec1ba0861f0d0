"""Choosing an optimizer, and its learning rate at each point of training."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from asrkit.nnet.config import OptimizerConfig, ScheduleConfig
from asrkit.nnet.muon import Muon
from asrkit.nnet.natural_gradient import NaturalGradient, Share

_WARM_UP = 0.04  # the share of a cosine schedule in which the rate rises
_START_HALVING, _STOP = 0.01, 0.001  # relative gains of the held-out loss


class _LimitedSgd(torch.optim.SGD):
    def __init__(self, groups: list[dict[str, Any]], rate: float, config: OptimizerConfig) -> None:
        super().__init__(groups, rate, momentum=config.momentum)
        self._max_change = config.max_change

    def step(self, closure: Any = None) -> Any:
        if self._max_change is not None:
            for group in self.param_groups:
                for values in group["params"]:
                    nn.utils.clip_grad_norm_(values, self._max_change / group["lr"])
        return super().step(closure)


def make_optimizer(
    module: nn.Module,
    config: OptimizerConfig,
    share: Share,
    rate_shares: Mapping[Tensor, float] = {},
) -> torch.optim.Optimizer:
    """The optimizer. Each group of parameters has its `share` of the rate, for the loop."""
    rate, parameters = config.learning_rate, list(module.parameters())
    if config.name == "natural_gradient":
        return NaturalGradient(module, rate, config.max_change or math.inf, share)
    groups: list[dict[str, Any]] = [
        {
            "params": [
                p for p in parameters if (p.ndim > 1, rate_shares.get(p, 1.0)) == (is_matrix, own)
            ],
            "weight_decay": config.weight_decay * is_matrix,
            "share": own,
        }
        for own in sorted({1.0, *rate_shares.values()})
        for is_matrix in (True, False)
    ]
    if config.name == "sgd":
        return _LimitedSgd(groups, rate, config)
    kind = Muon if config.name == "muon" else torch.optim.AdamW
    if torch.__version__ >= "2.4" and parameters[0].device.type in ("cpu", "cuda"):
        return kind(groups, rate, betas=(0.9, 0.98), fused=True)
    return kind(groups, rate, betas=(0.9, 0.98))


def rate_share(config: ScheduleConfig, progress: float) -> float:
    """The factor on the learning rate when that share of the steps is done, but for halving."""
    if config.kind == "cosine":
        wave = (1 + math.cos(math.pi * progress)) / 2
        rise = min(0.02 + progress / _WARM_UP, 1.0)
        return rise * (config.final_share + (1 - config.final_share) * wave)
    return config.final_share**progress if config.kind == "exponential" else 1.0


@dataclass
class Halving:
    """The rate stays until the held-out loss gains little, and then halves at every iteration."""

    best: float | None = None
    halvings: int = 0
    has_stopped: bool = False

    def accepts(self, loss: float, is_late: bool) -> bool:
        """Whether the iteration that ended in `loss` is kept. A late one halves in any case."""
        gain = 1.0 if self.best is None else (self.best - loss) / max(abs(self.best), 1e-10)
        self.has_stopped = self.halvings > 0 and gain < _STOP
        self.halvings += self.halvings > 0 or gain < _START_HALVING or is_late
        if gain > 0:
            self.best = loss
        return gain > 0
