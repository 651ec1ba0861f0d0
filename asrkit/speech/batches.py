"""Sharing recordings out into batches of bounded length, which keep each speaker together.

The batches depend on the recordings alone, so the number of threads cannot change a result.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import chain
from typing import NamedTuple

import numpy as np

from asrkit.kernels.ragged import even_runs, group_rows
from asrkit.speech.sources import Source

# Far more than one speaker needs for adaptation, and enough to meet the speakers of a talk again.
BATCH_SECONDS = 600.0


class Stretch(NamedTuple):
    """One of the `parts` nearly equal parts of a recording. Most recordings are one stretch."""

    recording: int
    source: Source
    number: int = 0
    parts: int = 1

    @property
    def seconds(self) -> float:
        return self.source.seconds / self.parts


def plan_batches(
    sources: Mapping[int, Source], mixed_seconds: float = 0, has_stretches: bool = True
) -> list[list[Stretch]]:
    """Speakers share batches of up to `mixed_seconds`, since a GPU wants full ones.

    With 0 each has their own, and not even rounding depends on the others. Without
    `has_stretches`, no recording is divided, so a batch is as long as its longest.
    """
    groups: dict[str | int, list[Stretch]] = defaultdict(list)
    for index, source in sources.items():
        count = max(math.ceil(source.seconds / BATCH_SECONDS), 1) if has_stretches else 1
        key = index if source.speaker is None else source.speaker
        groups[key] += [Stretch(index, source, number, count) for number in range(count)]
    batches = [batch for group in groups.values() for batch in _divided(group)]
    if not mixed_seconds:
        return batches
    runs = group_rows(np.ceil(list(map(seconds_of, batches))).astype(int), int(mixed_seconds))
    return [list(chain.from_iterable(batches[run])) for run in runs]


def seconds_of(batch: list[Stretch]) -> float:
    return sum(stretch.seconds for stretch in batch)


def _divided(group: list[Stretch]) -> Iterator[list[Stretch]]:
    """Evenly, so that no last batch is too short to adapt on."""
    count = math.ceil(seconds_of(group) / BATCH_SECONDS)
    if count <= 1:
        return iter([group])
    lengths = np.array([round(100 * stretch.seconds) for stretch in group])
    return filter(None, (group[run] for run in even_runs(lengths, count)))
