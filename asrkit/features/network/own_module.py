"""A user's own module as a node: built from its name, and held to what it declared."""

import hashlib
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn

from asrkit.devices import to_host
from asrkit.errors import AsrkitError, require
from asrkit.features.external import FRAME_TOLERANCE, LARGEST_VALUE
from asrkit.features.network.declaration import Node
from asrkit.features.network.registry import blaming_module, find_module, source_of
from asrkit.io.stored import Arrays


class OwnModule(nn.Module):
    """It is given one utterance at a time, as a copy, and is never trained.

    Attributes:
        digest: Of its class's source and its weights, so that changing either is noticed.
    """

    def __init__(self, node: Node, weights: Arrays | None) -> None:
        super().__init__()
        self._node, self._called = node, f'{node.key}: the module "{node.settings["name"]}"'
        make = find_module(node.settings["name"], node.key)
        # Weights that it draws at random must be the same in every step and on every rank.
        with torch.random.fork_rng(devices=[]), self._blamed("cannot be built"):
            torch.default_generator.manual_seed(0)
            self.module = make(**node.settings.get("arguments", {}))
            if not isinstance(self.module, nn.Module):
                raise TypeError(f"it is a {type(self.module).__name__}, and not a torch.nn.Module")
        if (state := _state(node, weights)) is not None:
            with self._blamed("does not fit its weights"):
                self.module.load_state_dict(state)
        self.module.eval().requires_grad_(False)
        with self._blamed("has a state that cannot be stored"):
            self.digest = self._digest()

    def weights(self) -> Arrays:
        return {
            name: to_host(tensor.float() if tensor.dtype == torch.bfloat16 else tensor)
            for name, tensor in self.module.state_dict().items()
        }

    def forward(self, features: Tensor, lengths: np.ndarray) -> Tensor:
        """[total frames, copies, input columns] -> [total frames, copies, columns]."""
        outputs = [
            torch.stack([self._run(copy, len(copy), 0) for copy in utterance.unbind(1)], dim=1)
            for utterance in features.split(lengths.tolist())
        ]
        return self._finite(torch.cat(outputs))

    def of_audio(self, waveforms: Sequence[Tensor], lengths: np.ndarray) -> Tensor:
        """[total frames, 1, columns]."""
        pairs = zip(waveforms, lengths.tolist(), strict=True)
        outputs = [self._run(waveform, count, FRAME_TOLERANCE) for waveform, count in pairs]
        return self._finite(torch.cat(outputs))[:, None]

    def _run(self, values: Tensor, frames: int, tolerance: int) -> Tensor:
        failure = f"failed on an input of shape {list(values.shape)}"
        with torch.set_grad_enabled(values.requires_grad), self._blamed(failure):
            output = self.module(values.clone(memory_format=torch.contiguous_format))
        found = list(output.shape) if isinstance(output, Tensor) else type(output).__name__
        require(
            isinstance(found, list) and found[1:] == [self._node.columns],
            f"{self._called} gave {found}, where [frames, {self._node.columns}] is expected. "
            "Correct it, or the node's columns.",
        )
        require(
            len(output) and abs(len(output) - frames) <= tolerance,
            f"{self._called} gave {len(output)} frames, where the network has {frames}. "
            "Have it give one for each features.frame_shift_ms.",
        )
        rows = torch.arange(frames, device=output.device).clamp_(max=len(output) - 1)
        output = output if values.requires_grad else output.detach()
        return output.to(values.dtype).index_select(0, rows)

    def _finite(self, values: Tensor) -> Tensor:
        require(
            bool((values.abs() < LARGEST_VALUE).all()),
            f"{self._called} gave values that are not numbers, or beyond ±{LARGEST_VALUE:.0e}. "
            "Correct it or its weights.",
        )
        return values

    def _digest(self) -> str:
        digest = hashlib.sha256(type(self.module).__qualname__.encode())
        digest.update(source_of(type(self.module)))
        for name, array in self.weights().items():
            digest.update(f"{name} {array.shape}".encode() + array.tobytes())
        return digest.hexdigest()

    def _blamed(self, failure: str) -> AbstractContextManager[None]:
        return blaming_module(f"{self._called} {failure}", "the node's settings")


def _state(node: Node, weights: Arrays | None) -> dict[str, Tensor] | None:
    if weights is not None:
        return {name: torch.tensor(array) for name, array in weights.items()}
    if "weights" not in node.settings:
        return None
    path = Path(node.settings["weights"]).expanduser()
    try:
        return load_file(path)
    except (OSError, SafetensorError) as error:
        raise AsrkitError(
            f"{path}: {node.key}.weights cannot be read ({error}). "
            "Save the module's state_dict there, with safetensors.torch.save_file."
        ) from error
