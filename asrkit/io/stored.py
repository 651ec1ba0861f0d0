"""asrkit's own files: JSON and safetensors, each marked with its format and version.

Reading one never runs code.
"""

import json
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from asrkit.errors import AsrkitError, require
from asrkit.io.atomic import write_bytes
from asrkit.io.text import unreadable

Fields = dict[str, Any]
Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Format:
    """Only the latest version is written. `upgrade` takes the fields of any, and their version."""

    name: str
    version: int
    upgrade: Callable[[Fields, int], Fields] = lambda fields, version: fields

    def encode(self, fields: Mapping[str, Any], indent: int | None = 2) -> bytes:
        marked = {"format": self.name, "version": self.version, **fields}
        text = json.dumps(marked, indent=indent, ensure_ascii=False, allow_nan=False) + "\n"
        return text.encode("utf-8", "backslashreplace")

    def write_json(self, path: Path, fields: Mapping[str, Any], indent: int | None = 2) -> None:
        write_bytes(path, self.encode(fields, indent))

    def read_json(self, path: Path) -> Fields:
        with parsing(path):
            return self.checked(json.loads(path.read_bytes()), path)

    def write_arrays(
        self, path: Path, arrays: Arrays, fields: Mapping[str, Any] | None = None
    ) -> None:
        arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
        fields = {**(fields or {}), "checksum": _checksum(arrays, fields or {})}
        # One key only: safetensors writes several in an order that changes from run to run.
        write_bytes(path, save(arrays, {"asrkit": self.encode(fields, indent=None).decode()}))

    def read_arrays(self, path: Path) -> tuple[Arrays, Fields]:
        return self._verified(path, "numpy")

    def map_arrays(self, path: Path) -> tuple[Arrays, Fields]:
        """The same for a file that is never rewritten. Only the pages in use take memory."""
        fields = self._verified(path, "pt")[1]
        return self._opened(path, "pt")[0], fields

    def _verified(self, path: Path, framework: str) -> tuple[Arrays, Fields]:
        arrays, fields = self._opened(path, framework)
        with parsing(path):
            if "checksum" in fields and fields.pop("checksum") != _checksum(arrays, fields):
                raise ValueError("its checksum is wrong")
        return arrays, fields

    def _opened(self, path: Path, framework: str) -> tuple[Arrays, Fields]:
        """safetensors copies the arrays for "numpy", and maps the file for "pt"."""
        with parsing(path), safe_open(path, framework) as file:
            fields = self.checked(json.loads(file.metadata()["asrkit"]), path)
            return {x: np.asarray(file.get_tensor(x)) for x in file.keys()}, fields  # noqa: SIM118

    def checked(self, fields: Fields, path: Path) -> Fields:
        name, version = fields.pop("format", None), fields.pop("version", None)
        require(name == self.name, f"{path}: this is not an {self.name} file. Check the path.")
        require(
            version <= self.version,
            f"{path}: this is version {version} of the format {self.name}, and this asrkit reads "
            f"up to version {self.version}. Upgrade asrkit.",
        )
        return self.upgrade(fields, version)


def _checksum(arrays: Arrays, fields: Mapping[str, Any]) -> int:
    total = zlib.crc32(json.dumps(dict(fields)).encode())
    for name, array in sorted(arrays.items()):
        total = zlib.crc32(f"{name} {array.dtype} {array.shape}".encode(), total)
        total = zlib.crc32(array.ravel().data, total)
    return total


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Blame the file for whatever goes wrong in making sense of its contents."""
    try:
        yield
    except OSError as error:
        raise unreadable(path, error) from error
    except (SafetensorError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise AsrkitError(
            f"{path}: this is damaged or incomplete ({type(error).__name__}: {error}). "
            "Copy it again, or run the recipe again to restore it."
        ) from error
