"""A user's own module as the body of a network."""

import hashlib
import inspect
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from torch import Tensor, nn

from asrkit.features.network.registry import ModuleUnavailable, find_module
from asrkit.nnet.config import NetworkConfig

_KEY = "network.module"


class OwnBody(nn.Module):
    """It is built as `module(inputs, outputs, **arguments)`, and need know nothing of strides."""

    def __init__(self, config: NetworkConfig, inputs: int, outputs: int) -> None:
        super().__init__()
        self._name, self._outputs, self.context = str(config.module), outputs, config.context
        make = find_module(self._name, _KEY)
        with self._blamed("cannot be built"):
            self.module = make(inputs, outputs, **config.arguments)
            if not isinstance(self.module, nn.Module) or not list(self.module.parameters()):
                raise TypeError("it is not a torch.nn.Module with parameters")

    def forward(self, windows: Tensor, stride: int) -> Tensor:
        expected = [len(windows), windows.shape[1] - 2 * self.context, self._outputs]
        with self._blamed(f"failed on an input of shape {list(windows.shape)}"):
            logits = self.module(windows)
            if list(logits.shape) != expected:
                raise ValueError(f"it gave {list(logits.shape)}, where {expected} is expected")
        return logits[:, ::stride]

    @contextmanager
    def _blamed(self, failure: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            cause = " ".join(str(error).split()).rstrip(". ")
            raise ModuleUnavailable(
                f'{_KEY}: "{self._name}" {failure} ({type(error).__name__}: {cause}). '
                "Check its code against network.arguments and network.context."
            ) from error


def source_digest(config: NetworkConfig, body: nn.Module | None = None) -> str | None:
    """Of the user's module, and of the classes in `body`. Fails if none has that name."""
    if config.module is None:
        return None
    digest, kinds = hashlib.sha256(), dict.fromkeys(map(type, body.modules() if body else ()))
    own: list[Any] = [
        kind for kind in kinds if not kind.__module__.startswith(("torch.", "asrkit."))
    ]
    for each in [find_module(config.module, _KEY), *own]:
        with suppress(OSError, TypeError):  # a class that was typed at a prompt has no source
            digest.update(inspect.getsource(each).encode())
    return digest.hexdigest()
