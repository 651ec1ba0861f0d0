"""How ranks train one module together: by sharing each gradient, or by averaging their models."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from asrkit.kernels.simd import has_bfloat16
from asrkit.ranks.world import all_sum, mean_of_ranks, world
from asrkit.training.nnet.config import LoopConfig

Forward = Callable[..., Tensor]


class Replicas:
    """`rate_factor` makes up for the average, which shrinks each rank's steps."""

    def __init__(self, module: nn.Module, config: LoopConfig, uses_all_parameters: bool) -> None:
        here, self._module = world(), module
        self._every = config.average_every if here.size > 1 else 0
        self._is_mixed = is_mixed(config, here.device)
        self.rate_factor, self._wrapped = here.size if self._every else 1, module
        if here.size > 1 and not self._every:
            self._wrapped = DistributedDataParallel(
                module,
                broadcast_buffers=False,
                process_group=here.device_group,
                find_unused_parameters=not uses_all_parameters,
            )

    def forward(self, *inputs: Any) -> Tensor:
        if not self._is_mixed:
            return self._wrapped(*inputs)
        with torch.autocast(world().device.type, torch.bfloat16, cache_enabled=False):
            return self._wrapped(*inputs)

    def share(self, statistic: Tensor) -> Tensor:
        """Of an optimizer, whose steps must be the same wherever the gradients are."""
        return statistic if self._every else mean_of_ranks(statistic)

    def after_step(self, steps: int) -> None:
        if self._every and steps % self._every == 0:
            self.agree()

    @torch.no_grad()
    def agree(self) -> None:
        """With shared gradients only the buffers differ."""
        state = [*self._module.buffers(), *(self._module.parameters() if self._every else ())]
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
