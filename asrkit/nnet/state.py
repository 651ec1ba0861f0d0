"""The states of modules and optimizers as plain arrays, and back."""

from collections import defaultdict

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from asrkit.devices import to_host
from asrkit.io.stored import Arrays


def module_arrays(module: nn.Module, prefix: str) -> Arrays:
    """Copies, so that training may go on."""
    return _arrays(module.state_dict(), prefix)


def load_module_arrays(module: nn.Module, arrays: Arrays, prefix: str) -> None:
    """Raises ValueError if they do not fit."""
    state, found = module.state_dict(), _tensors(arrays, prefix)
    shapes = [{name: x.shape or (1,) for name, x in each.items()} for each in (state, found)]
    if shapes[0] != shapes[1]:
        raise ValueError("the network's parameters do not fit its settings")
    module.load_state_dict({name: found[name].view(x.shape) for name, x in state.items()})


def optimizer_arrays(optimizer: Optimizer, prefix: str) -> Arrays:
    state = optimizer.state_dict()["state"]
    flat = {
        f"{i}.{name}": x for i, own in state.items() for name, x in own.items() if x is not None
    }
    return _arrays(flat, prefix)


def load_optimizer_arrays(optimizer: Optimizer, arrays: Arrays, prefix: str) -> None:
    state = defaultdict[int, dict[str, Tensor]](dict)
    parameters = [each for group in optimizer.param_groups for each in group["params"]]
    for key, values in _tensors(arrays, prefix).items():
        index, name = key.split(".")
        is_scalar = name == "step" or not parameters[int(index)].ndim
        state[int(index)][name] = values.view(()) if is_scalar else values
    optimizer.load_state_dict(optimizer.state_dict() | {"state": dict(state)})


def _arrays(tensors: dict[str, Tensor], prefix: str) -> Arrays:
    return {prefix + name: to_host(values.detach()).copy() for name, values in tensors.items()}


def _tensors(arrays: Arrays, prefix: str) -> dict[str, Tensor]:
    own = {name: values for name, values in arrays.items() if name.startswith(prefix)}
    return {name.removeprefix(prefix): torch.tensor(values) for name, values in own.items()}
