"""Hybrid (HMM) speech recognition on PyTorch.

The names in `__all__` are the public Python interface, with those of `asrkit.modules`. Every other
submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from asrkit.errors import AsrkitError
from asrkit.version import __version__ as __version__

if TYPE_CHECKING:
    from asrkit import modules as modules
    from asrkit.decoding.transcript import Transcript, Word
    from asrkit.features.network.registry import register_node
    from asrkit.recipe.api import run, train
    from asrkit.recognizer.alignment.result import Alignment, Phone
    from asrkit.recognizer.recognizer import Recognizer
    from asrkit.recognizer.streaming.stream import Stream
    from asrkit.scoring.comparing import score
    from asrkit.scoring.error_rate import ErrorCounts

__all__ = [
    "Alignment",
    "AsrkitError",
    "ErrorCounts",
    "Phone",
    "Recognizer",
    "Stream",
    "Transcript",
    "Word",
    "register_node",
    "run",
    "score",
    "train",
]
_MODULES = {
    "Alignment": "recognizer.alignment.result",
    "ErrorCounts": "scoring.error_rate",
    "Phone": "recognizer.alignment.result",
    "Recognizer": "recognizer.recognizer",
    "Stream": "recognizer.streaming.stream",
    "register_node": "features.network.registry",
    "run": "recipe.api",
    "score": "scoring.comparing",
    "train": "recipe.api",
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `asrkit --help` and `asrkit score` do not wait for torch.
    if name == "modules":
        return import_module("asrkit.modules")
    if name in __all__:
        module = _MODULES.get(name, "decoding.transcript")
        return getattr(import_module(f"asrkit.{module}"), name)
    raise AttributeError(f"module 'asrkit' has no attribute {name!r}")
