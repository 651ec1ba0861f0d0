"""Splitting many lines into fields at once, so that Python sees each distinct field only once.

The hash is Fowler, Noll and Vo's FNV-1a.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from asrkit.kernels.jit import kernel

BATCH_LINES = 1 << 17

_FULL = -1
_NEWLINE, _SPACE = ord("\n"), ord(" ")
_OTHER_SPACES = re.compile(r"[^\S\x00-\x7f]")
_IS_SPACE = np.array([code < 128 and chr(code).isspace() for code in range(256)])
_FNV_BASIS, _FNV_PRIME = np.uint64(0xCBF29CE484222325), np.uint64(0x100000001B3)


class Fields(NamedTuple):
    """What `str.split` gives for each line.

    Attributes:
        spellings: The distinct fields, in order of appearance.
        ids: int32 [fields], indexes into `spellings`.
        offsets: int64 [lines + 1], where each line's fields begin.
    """

    spellings: list[str]
    ids: np.ndarray
    offsets: np.ndarray


class _Spellings(NamedTuple):
    """A hash table. Spelling n is `pool[starts[n] : starts[n + 1]]`, with a space at its end."""

    slots: np.ndarray
    starts: np.ndarray
    pool: np.ndarray


def split_fields(lines: Sequence[str]) -> Fields:
    joined = "\n".join([*lines, ""])
    joined = joined if joined.isascii() else _OTHER_SPACES.sub(" ", joined)
    text = np.frombuffer(joined.encode(), np.uint8)
    most = len(text) // 2 + 1
    ids, offsets = np.empty(most, np.int32), np.zeros(len(lines) + 1, np.int64)
    starts, pool = np.zeros(most + 1, np.int64), np.empty(len(text), np.uint8)
    count, size = _FULL, 1 << len(lines).bit_length()
    while count == _FULL:  # a table for the worst case would not fit the processor's cache
        size *= 2
        count = _split(text, _Spellings(np.zeros(size, np.int32), starts, pool), ids, offsets)
    spellings = pool[: starts[count]].tobytes().decode().split()
    return Fields(spellings, ids[: offsets[-1]], offsets)


@kernel
def _split(text: np.ndarray, table: _Spellings, ids: np.ndarray, offsets: np.ndarray) -> int:
    """Fill `ids` and `offsets`, and return the number of spellings, or `_FULL`."""
    count = fields = lines = start = 0
    digest, mask = _FNV_BASIS, len(table.slots) - 1
    for position in range(len(text)):
        if not _IS_SPACE[text[position]]:
            digest = (digest ^ text[position]) * _FNV_PRIME
            continue
        if position > start:
            slot = np.int64(digest ^ (digest >> np.uint64(32))) & mask
            while table.slots[slot] and not _is(
                table, table.slots[slot] - 1, text, start, position
            ):
                slot = (slot + 1) & mask
            if not table.slots[slot]:
                if 2 * count > mask:
                    return _FULL
                _append(table, count, text, start, position)
                count += 1
                table.slots[slot] = count
            ids[fields] = table.slots[slot] - 1
            fields += 1
        if text[position] == _NEWLINE:
            lines += 1
            offsets[lines] = fields
        digest, start = _FNV_BASIS, position + 1
    return count


@kernel
def _is(table: _Spellings, index: int, text: np.ndarray, start: int, stop: int) -> bool:
    place = table.starts[index]
    while start < stop and table.pool[place] == text[start]:
        place, start = place + 1, start + 1
    return start == stop and table.pool[place] == _SPACE


@kernel
def _append(table: _Spellings, index: int, text: np.ndarray, start: int, stop: int) -> None:
    place = table.starts[index]
    for position in range(start, stop):
        table.pool[place] = text[position]
        place += 1
    table.pool[place] = _SPACE
    table.starts[index + 1] = place + 1
