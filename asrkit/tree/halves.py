"""The ways in which questions divide the events of a node in two."""

from typing import NamedTuple

import numpy as np

from asrkit.kernels.jit import kernel, leaf_kernel
from asrkit.kernels.lanes import add_to
from asrkit.tree.statistics import TreeStats


class _Scratch(NamedTuple):
    codes: np.ndarray  # a random number for each value, from which sets of them are hashed
    places: np.ndarray  # of each value among `seen`, or -1
    seen: np.ndarray
    sums: np.ndarray  # of the moments of each that is seen
    hashes: np.ndarray  # of the halves that were found
    asked: np.ndarray  # their columns and questions
    halves: np.ndarray


class Divider:
    """`questions` is bool [questions, values], and a column is asked its range in `askable`."""

    def __init__(self, stats: TreeStats, questions: np.ndarray, askable: list[range]) -> None:
        values, most, width = questions.shape[1], sum(map(len, askable)), stats.moments.shape[1]
        self._inputs = (
            np.ascontiguousarray(stats.events, np.int64),
            np.ascontiguousarray(stats.moments, np.float64),
            np.ascontiguousarray(questions, bool),
            np.array([(each.start, each.stop) for each in askable]),
        )
        if stats.events.max(initial=0) >= values:
            raise ValueError("an event has a value that the questions do not cover")
        self._scratch = _Scratch(
            np.random.default_rng(0).integers(1 << 62, size=(values,)),
            np.full(values, -1),
            np.empty(values, np.int64),
            np.empty((values, width)),
            np.empty(most, np.int64),
            np.empty((most, 2), np.int64),
            np.empty((most, width)),
        )

    def __call__(self, members: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
        """Rows of (column, question), and the moments of those events that answer yes.

        Each side has `least` frames. Of a column's questions that divide alike, the first is given.
        The next call overwrites both arrays.
        """
        count = _divide(*self._inputs, members, float(least), self._scratch)
        return self._scratch.asked[:count], self._scratch.halves[:count]


@kernel
def _divide(
    events: np.ndarray,
    moments: np.ndarray,
    questions: np.ndarray,
    askable: np.ndarray,
    members: np.ndarray,
    least: float,
    scratch: _Scratch,
) -> int:
    found = 0
    for column in range(len(askable)):
        seen, first = scratch.seen[: _pool(events, moments, members, column, scratch)], found
        for question in range(askable[column, 0], askable[column, 1]):
            answers, yes, no, code = questions[question], 0.0, 0.0, 0
            for place, value in enumerate(seen):
                yes += scratch.sums[place, 0] * answers[value]
                no += scratch.sums[place, 0] * (not answers[value])
                code ^= scratch.codes[value] * (answers[value] != answers[seen[0]])
            if min(yes, no) < least or _holds(scratch.hashes[first:found], code):
                continue
            scratch.hashes[found], half = code, scratch.halves[found]
            scratch.asked[found, 0], scratch.asked[found, 1] = column, question
            half[:] = 0
            for place, value in enumerate(seen):
                if answers[value]:
                    add_to(half, scratch.sums[place])
            found += 1
    return found


@kernel
def _pool(
    events: np.ndarray, moments: np.ndarray, members: np.ndarray, column: int, scratch: _Scratch
) -> int:
    """Sum the moments by their value in that column. Returns how many values are seen."""
    count = 0
    for member in members:
        value = events[member, column]
        if scratch.places[value] < 0:
            scratch.places[value], scratch.seen[count] = count, value
            scratch.sums[count][:] = 0
            count += 1
        add_to(scratch.sums[scratch.places[value]], moments[member])
    for value in scratch.seen[:count]:
        scratch.places[value] = -1
    return count


@leaf_kernel
def _holds(values: np.ndarray, wanted: int) -> bool:
    found = False
    for value in values:
        found |= value == wanted
    return found
