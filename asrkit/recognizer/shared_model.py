"""Keeping what decodes in step with the module that a user trains."""

import threading
import zlib
from dataclasses import replace
from typing import Any

import torch

from asrkit.acoustic.interface import AcousticModel
from asrkit.devices import to_host
from asrkit.errors import AsrkitError, require
from asrkit.model.model import Model


class SharedModel:
    """The model that recognizers share, and its trainable module once a user has asked for that.

    What decodes is a frozen copy of that module, so that its compiled tables never go stale.

    Attributes:
        stored: The digests of the files that its parameters were loaded from or saved to.
    """

    def __init__(self, model: Model, stored: str) -> None:
        self._model, self.stored, self._lock = model, {stored}, threading.Lock()
        self._module: AcousticModel | None = None
        self._checksum = 0

    def module(self) -> AcousticModel:
        with self._lock, torch.inference_mode(False):
            if self._module is None:
                self._module = self._model.acoustic.trainable()
                self._checksum = _checksum(self._module)
            return self._module

    def current(self) -> Model:
        with self._lock:
            if self._module is not None and (found := _checksum(self._module)) != self._checksum:
                frozen = _frozen(self._module).to(self._model.device)
                self._model, self._checksum = replace(self._model, acoustic=frozen), found
            return self._model

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state | {"_lock": threading.Lock()}


def _checksum(module: AcousticModel) -> int:
    checksum = 0
    for values in module.state_dict().values():
        checksum = zlib.crc32(to_host(values.float()).tobytes(), checksum)
    return checksum


def _frozen(module: AcousticModel) -> AcousticModel:
    require(
        all(each.isfinite().all() for each in module.state_dict().values()),
        "the acoustic model has parameters that are not numbers. Train it again, with a lower "
        "learning rate.",
    )
    try:
        return module.frozen()
    except (TypeError, ValueError, LookupError) as error:
        raise AsrkitError(
            f"the acoustic model cannot decode as it has been changed ({error}). Call .float() on "
            "it, keep its layers' shapes, and remove any pruning or other parametrisation."
        ) from error
