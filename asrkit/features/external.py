"""Features that were computed elsewhere: checked, and served in the order that is asked for."""

import tempfile
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from asrkit.errors import Skipped
from asrkit.io.ark_tables import Item, Table

# Beyond this a square overflows float32 sums. Toolkits write such values for the log of zero.
LARGEST_VALUE = 1e9
# Toolkits frame the ends of audio in different ways, so counts may differ by this much.
FRAME_TOLERANCE = 3


def checked(found: Item | Skipped, table: Table, columns: int) -> Item | Skipped:
    """An item of float32 [frames, columns], or why it cannot be one."""
    if isinstance(found, Skipped):
        return found
    value, advice = found.value, "Compute its features again."
    if not value.size:
        cause = "has no frames"
    elif value.ndim != 2:
        cause, advice = "is a vector, not a matrix", "Give a table of features."
    elif value.shape[1] != columns:
        cause = f"has {value.shape[1]} columns, where {columns} are expected"
        advice = "Compute all features in the same way."
    elif not (abs(value) < LARGEST_VALUE).all():
        cause = f"has values that are not numbers, or beyond ±{LARGEST_VALUE:.0e}"
    else:
        return found._replace(value=value.astype(np.float32, copy=False))
    return Skipped(found.key, f'{table.specifier}: "{found.key}" {cause}. {advice}')


class Spool:
    """A table that was read once into a file, and then serves any id. Threads may share it."""

    def __init__(
        self, table: Table, keys: Collection[str] | None, columns: int, file: IO[bytes]
    ) -> None:
        self.table, self._columns, self._file, self._lock = table, columns, file, threading.Lock()
        self.places: dict[str, tuple[int, int] | Skipped] = {}
        for found in table.read(None if keys is None else set(keys)):
            if isinstance(found := checked(found, table, columns), Skipped):
                self.places[found.utterance] = found
            else:
                self.places[found.key] = file.tell(), file.write(found.value.tobytes())

    def __getitem__(self, key: str) -> Item | Skipped:
        missing = f'{self.table.specifier}: it has no "{key}". Add its features, or correct the id.'
        if isinstance(place := self.places.get(key) or Skipped(key, missing), Skipped):
            return place
        with self._lock:
            self._file.seek(place[0])
            values = np.frombuffer(bytearray(self._file.read(place[1])), np.float32)
        return Item(key, values.reshape(-1, self._columns))


@contextmanager
def spooled(
    table: Table, keys: Collection[str] | None, columns: int, scratch: Path | None = None
) -> Iterator[Spool]:
    with tempfile.TemporaryFile(dir=scratch) as file:
        yield Spool(table, keys, columns, file)


def in_order(
    table: Table,
    keys: Collection[str] | None,
    order: Callable[[str], Any],
    columns: int,
    scratch: Path | None = None,
) -> Iterator[Item | Skipped]:
    """A result for each of `keys`, or of its own. It is read only once, into a temporary file."""
    with spooled(table, keys, columns, scratch) as spool:
        for key in sorted(spool.places if keys is None else keys, key=order):
            yield spool[key]
