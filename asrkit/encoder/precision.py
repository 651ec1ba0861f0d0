"""Running a frozen encoder's linear layers in bfloat16, which some CPUs multiply far faster."""

import copy
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from asrkit.kernels.simd import has_bfloat16

_Module = TypeVar("_Module", bound=nn.Module)


def is_reduced(precision: str, device: torch.device) -> bool:
    """Whether that setting asks for bfloat16 on that device."""
    return device.type == "cpu" and (
        has_bfloat16() if precision == "auto" else precision == "bfloat16"
    )


def in_bfloat16(module: _Module) -> _Module:
    """A copy that shares its weights. Its frozen linear layers multiply by rounded ones.

    Autocast would round the weights again at every call, and each thread would have to enter it.
    """
    shared = {id(each): each for each in (*module.parameters(), *module.buffers())}
    reduced = copy.deepcopy(module, shared)
    for layer in reduced.modules():
        if type(layer) is nn.Linear and not layer.weight.requires_grad:
            bias = None if layer.bias is None else layer.bias.bfloat16()
            vars(layer)["forward"] = partial(_linear, layer.weight.bfloat16(), bias)
    return reduced


def _linear(weight: Tensor, bias: Tensor | None, inputs: Tensor) -> Tensor:
    return functional.linear(inputs.bfloat16(), weight, bias).float()
