"""Keeping what decodes in step with the module that a user trains."""

import threading
import zlib
from dataclasses import replace

from asrkit.acoustic.interface import AcousticModel
from asrkit.devices import to_host
from asrkit.errors import require
from asrkit.model.model import Model


class SharedModel:
    """The model that recognizers share, and its trainable module once a user has asked for that.

    What decodes is a frozen copy of that module, so that its compiled tables never go stale.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._lock = model, threading.Lock()
        self._module: AcousticModel | None = None
        self._checksum = 0

    def module(self) -> AcousticModel:
        with self._lock:
            if self._module is None:
                self._module = self._model.acoustic.trainable()
                self._checksum = _checksum(self._module)
            return self._module

    def current(self) -> Model:
        with self._lock:
            if self._module is not None and (found := _checksum(self._module)) != self._checksum:
                require(
                    all(each.isfinite().all() for each in self._module.state_dict().values()),
                    "the acoustic model has parameters that are not numbers. Train it again, "
                    "with a lower learning rate.",
                )
                frozen = self._module.frozen().to(self._model.device)
                self._model, self._checksum = replace(self._model, acoustic=frozen), found
            return self._model

    def __reduce__(self) -> tuple[object, ...]:
        return SharedModel, (self.current(),)


def _checksum(module: AcousticModel) -> int:
    checksum = 0
    for values in module.state_dict().values():
        checksum = zlib.crc32(to_host(values.float()).tobytes(), checksum)
    return checksum
