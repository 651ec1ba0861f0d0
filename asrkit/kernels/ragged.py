"""Index arithmetic on rows of unequal length that lie end to end in one array."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    """Where each row starts, and where the last one ends: [2, 3] -> [0, 2, 5]."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def rows_of(lengths: np.ndarray) -> np.ndarray:
    """The row of each element: [2, 3] -> [0, 0, 1, 1, 1]."""
    return np.repeat(np.arange(len(lengths)), lengths)


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Runs of consecutive integers, joined: [7, 1], [2, 3] -> [7, 8, 1, 2, 3]."""
    offsets = offsets_of(lengths)
    return np.repeat(starts - offsets[:-1], lengths) + np.arange(offsets[-1])


def places_of(lengths: np.ndarray) -> np.ndarray:
    """The place of each element in its row: [2, 3] -> [0, 1, 0, 1, 2]."""
    return ranges(np.zeros_like(lengths), lengths)


def gather_rows(offsets: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every element of the chosen rows, as (its position in `rows`, its index)."""
    lengths = offsets[rows + 1] - offsets[rows]
    return rows_of(lengths), ranges(offsets[rows], lengths)


def group_rows(lengths: np.ndarray, budget: int) -> Iterator[slice]:
    """Runs of whole rows of at most `budget` elements. A longer row is a run of its own."""
    offsets, start = offsets_of(lengths), 0
    while start < len(lengths):
        stop = max(int(np.searchsorted(offsets, offsets[start] + budget, "right")) - 1, start + 1)
        yield slice(start, stop)
        start = stop


def even_runs(lengths: np.ndarray, count: int) -> list[slice]:
    """That many runs of whole rows, as even as can be. With rows enough, none is empty."""
    offsets, runs = offsets_of(lengths), np.arange(count + 1)
    cuts = np.searchsorted((offsets[:-1] + offsets[1:]) / 2, offsets[-1] * runs / count)
    cuts[-1] = len(lengths)
    if len(lengths) >= count:
        cuts = np.maximum.accumulate(np.minimum(cuts - runs, len(lengths) - count)) + runs
    return [slice(*pair) for pair in pairwise(cuts.tolist())]


def distinct(*values: np.ndarray) -> np.ndarray:
    """The sorted union. For large integer arrays, `np.unique` is many times slower in NumPy 2.3."""
    joined = np.concatenate(values)
    joined.sort()
    return np.append(joined[:1], joined[1:][joined[1:] != joined[:-1]])


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct rows of small non-negative integers, and each row's index among them."""
    keys = np.zeros(len(rows), np.int64)
    for column in rows.T:
        base = int(column.max(initial=0)) + 1
        if int(keys.max(initial=0)) * base >= 1 << 62:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return rows[first], inverse
