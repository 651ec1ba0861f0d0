"""Sharing recordings out into batches of bounded length, which keep each speaker together.

The batches depend on the recordings alone, so the number of threads cannot change a result.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from itertools import chain
from typing import NamedTuple, TypeVar

import numpy as np

from asrkit.kernels.ragged import even_runs, group_rows
from asrkit.speech.sources import WaveSource

Item = TypeVar("Item")
# Far more than one speaker needs for adaptation, and enough to meet the speakers of a talk again.
BATCH_SECONDS = 600.0


class Stretch(NamedTuple):
    """One of the `parts` nearly equal parts of a recording. Most recordings are one stretch."""

    recording: int
    source: WaveSource
    number: int = 0
    parts: int = 1

    @property
    def seconds(self) -> float:
        return self.source.seconds / self.parts


def plan_batches(
    sources: Mapping[int, WaveSource], mixed_seconds: float = 0, has_stretches: bool = True
) -> list[list[Stretch]]:
    """The batches to transcribe. Speakers share up to `mixed_seconds`, as a GPU wants full ones.

    With 0 each has their own, and not even rounding depends on the others. Without
    `has_stretches`, no recording is divided, so a batch is as long as its longest.
    """
    groups: dict[str | int, list[Stretch]] = defaultdict(list)
    for index, source in sources.items():
        count = max(math.ceil(source.seconds / BATCH_SECONDS), 1) if has_stretches else 1
        key = index if source.speaker is None else source.speaker
        groups[key] += [Stretch(index, source, number, count) for number in range(count)]
    batches = []
    for group in groups.values():
        count = math.ceil(seconds_of(group) / BATCH_SECONDS)
        batches += divide_evenly(group, lambda stretch: round(100 * stretch.seconds), count)
    if not mixed_seconds:
        return batches
    packed = pack(batches, lambda batch: math.ceil(seconds_of(batch)), int(mixed_seconds))
    return [list(chain.from_iterable(each)) for each in packed]


def seconds_of(batch: list[Stretch]) -> float:
    return sum(stretch.seconds for stretch in batch)


def divide_evenly(items: list[Item], length: Callable[[Item], int], count: int) -> list[list[Item]]:
    """A speaker's items in up to `count` even parts, so that none is too short to adapt on."""
    if count <= 1:
        return [items]
    runs = even_runs(np.array(list(map(length, items))), count)
    return [items[run] for run in runs if items[run]]


def pack(items: list[Item], length: Callable[[Item], int], budget: int) -> list[list[Item]]:
    """Runs of items whose lengths add up to `budget` at most. A longer item is a run of its own."""
    return [items[run] for run in group_rows(np.array(list(map(length, items)), np.int64), budget)]
