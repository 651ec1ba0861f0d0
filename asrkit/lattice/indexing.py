"""Finding things by integer keys inside kernels, which may not allocate."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from asrkit.kernels.jit import kernel

EMPTY = -1
SLOT = np.dtype([("key", "u8"), ("value", "i8")])
MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio
# For arguments: a kernel is compiled anew for each kind of integer and each constant.
wide = cast(Callable[[Any], int], np.int64)


def hash_table(capacity: int) -> np.ndarray:
    """Slots for that many keys, each with the value `EMPTY`."""
    return np.full(2 << (3 * capacity // 2).bit_length(), EMPTY, np.int64).view(SLOT)


@kernel
def pair_key(high: int, low: int) -> np.uint64:
    """One key for two numbers of 32 bits."""
    return np.uint64(high) << np.uint64(32) | np.uint64(np.uint32(low))


@kernel
def scramble(key: np.uint64) -> np.uint64:
    """A one-to-one map under which similar keys become unrelated."""
    for _ in range(3):
        key = (key + MULTIPLIER) * MULTIPLIER
        key ^= key >> np.uint64(32)
    return key


@kernel
def find_slot(table: np.ndarray, key: np.uint64) -> int:
    """Where a key is. If the value there is `EMPTY` the key is new, and the caller sets one."""
    mask = len(table) - 1
    slot = wide(scramble(key)) & mask
    while table[slot].value != EMPTY and table[slot].key != key:
        slot = (slot + 1) & mask
    table[slot].key = key
    return slot


def group_by(keys: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """A stable counting sort: key k is at the indices `order[offsets[k]:offsets[k + 1]]`."""
    offsets, order = np.zeros(size + 2, np.int64), np.empty(len(keys), np.int32)
    _count_and_place(np.ascontiguousarray(keys, np.int32), offsets, order)
    return offsets[:-1], order


@kernel
def _count_and_place(keys: np.ndarray, offsets: np.ndarray, order: np.ndarray) -> None:
    for key in keys:
        offsets[key + 2] += 1
    for index in range(1, len(offsets)):
        offsets[index] += offsets[index - 1]
    for index in range(len(keys)):
        order[offsets[keys[index] + 1]] = index
        offsets[keys[index] + 1] += 1
