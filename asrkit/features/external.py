"""Features that were computed elsewhere: checked, and served in the order that is asked for."""

import tempfile
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from asrkit.errors import Skipped
from asrkit.io.ark_tables import Item, Table

# Beyond this a square overflows float32 sums. Toolkits write such values for the log of zero.
_LARGEST = 1e9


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
    elif not (abs(value) < _LARGEST).all():
        cause = f"has values that are not numbers, or beyond ±{_LARGEST:.0e}"
    else:
        return found._replace(value=value.astype(np.float32, copy=False))
    return Skipped(found.key, f'{table.specifier}: "{found.key}" {cause}. {advice}')


def in_order(
    table: Table,
    keys: Collection[str] | None,
    order: Callable[[str], Any],
    columns: int,
    scratch: Path | None = None,
) -> Iterator[Item | Skipped]:
    """A result for each of `keys`, or of its own. It is read only once, into a temporary file."""
    places: dict[str, tuple[int, int] | Skipped] = {}
    with tempfile.TemporaryFile(dir=scratch) as spool:
        for found in table.read(None if keys is None else set(keys)):
            if isinstance(found := checked(found, table, columns), Skipped):
                places[found.utterance] = found
            else:
                places[found.key] = spool.tell(), spool.write(found.value.tobytes())
        for key in sorted(places if keys is None else keys, key=order):
            missing = f'{table.specifier}: it has no "{key}". Add its features, or correct the id.'
            if isinstance(place := places.get(key) or Skipped(key, missing), Skipped):
                yield place
            else:
                spool.seek(place[0])
                values = np.frombuffer(bytearray(spool.read(place[1])), np.float32)
                yield Item(key, values.reshape(-1, columns))
