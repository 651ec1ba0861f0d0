"""The kernels of `determinization`: each new state is a weighted set of places in the old graph.

A *member* of a set is a row of integers and a score, which is its log share of the set. A *step* is
a member that has gone one arc further, and is not yet in a set.
"""

import math
from typing import NamedTuple

import numpy as np

from asrkit.graph.graph import FINAL, Arrays
from asrkit.graph.minimization import RESOLUTION, mix
from asrkit.kernels.jit import kernel

# A row: the label that led to it (0 in a member), its state in the templates, the graph's state
# after the template, and a queue of the words that it has passed and no arc has carried yet.
_LABEL, _PLACE, _STATE, QUEUE = range(4)
_OUTSIDE = 0  # the place of a member that is at a state of the graph itself
# What the construction may run out of.
STATES, ARCS, MEMBERS, STEPS, WORDS, NOTHING = range(6)


class Rows(NamedTuple):
    rows: np.ndarray
    scores: np.ndarray


class Subsets(NamedTuple):
    members: Rows
    offsets: np.ndarray  # the members of state s are offsets[s]:offsets[s + 1]
    table: np.ndarray  # open addressing by the hash of the members; a state plus 1, or 0
    used: np.ndarray  # the numbers of STATES and ARCS


@kernel
def construct(
    graph: Arrays, templates: Arrays, steps: Rows, subsets: Subsets, result: Arrays
) -> int:
    """Give arcs to each state in turn. Returns what there was too little room for."""
    used, rows = subsets.used, steps.rows
    state = used[STATES] - 1
    while state < used[STATES]:
        count = _gather_steps(graph, templates, subsets, state, steps)
        if count < 0:
            return -count
        _sort(steps, count)
        for first in range(count):
            label, stop = rows[first, _LABEL], first + 1
            if first and label == rows[first - 1, _LABEL]:
                continue
            while stop < count and rows[stop, _LABEL] == label:
                stop += 1
            if used[STATES] + 1 == len(subsets.offsets):
                return STATES
            if used[ARCS] == len(result.arcs):
                return ARCS
            if subsets.offsets[used[STATES]] + stop - first > len(subsets.members.rows):
                return MEMBERS
            _add_arc(state, steps, first, stop, subsets, result)
        state += 1
    return NOTHING


@kernel
def _gather_steps(
    graph: Arrays, templates: Arrays, subsets: Subsets, state: int, steps: Rows
) -> int:
    """Take every arc that leaves a member. Returns how many, or minus what is lacking."""
    (members, shares), rows, count = subsets.members, steps.rows, 0
    for member in range(subsets.offsets[state], subsets.offsets[state + 1]):
        place, target = members[member, _PLACE], members[member, _STATE]
        score, word, enters = shares[member], 0, place == _OUTSIDE
        first, stop = (graph.offsets[target], graph.offsets[target + 1]) if enters else (0, 1)
        for arc in range(first, stop):
            if enters:
                target, place, word = graph.arcs[arc, 1], graph.arcs[arc, 2], graph.words[arc]
                score = shares[member] + graph.floats[arc, 3]
            if word and members[member, -1]:
                return -WORDS
            origin = 0 if place == FINAL else place  # state 0 has the templates' final arc
            for inner in range(templates.offsets[origin], templates.offsets[origin + 1]):
                if count == len(rows):
                    return -STEPS
                rows[count, _LABEL], rows[count, _STATE] = templates.arcs[inner, 2], target
                rows[count, _PLACE] = templates.arcs[inner, 1]
                steps.scores[count] = score + templates.floats[inner, 3]
                waiting = word
                for column in range(QUEUE, rows.shape[1]):
                    rows[count, column] = members[member, column]
                    if not rows[count, column]:
                        rows[count, column], waiting = waiting, 0
                count += 1
    return count


@kernel
def _compare(rows: np.ndarray, first: int, second: int) -> int:
    """Negative, zero or positive."""
    for column in range(rows.shape[1]):
        if rows[first, column] != rows[second, column]:
            return rows[first, column] - rows[second, column]
    return 0


@kernel
def _sort(steps: Rows, count: int) -> None:
    """Shell's method, which needs no memory and is quick for a few rows."""
    (rows, scores), gap = steps, count
    while gap > 1:
        gap = (gap + 1) // 3
        for index in range(gap, count):
            high, low = index, index - gap
            while low >= 0 and _compare(rows, low, high) > 0:
                for column in range(rows.shape[1]):
                    rows[low, column], rows[high, column] = rows[high, column], rows[low, column]
                scores[low], scores[high] = scores[high], scores[low]
                high, low = low, low - gap


@kernel
def _add_arc(
    source: int, steps: Rows, first: int, stop: int, subsets: Subsets, result: Arrays
) -> None:
    """One arc for steps with one label. It takes their total, and a word that all agree on."""
    label, word = steps.rows[first, _LABEL], steps.rows[first, QUEUE]
    total = steps.scores[first]
    for step in range(first + 1, stop):
        total = _log_add(total, steps.scores[step])
        if steps.rows[step, QUEUE] != word:
            word = 0
    arc = subsets.used[ARCS]
    subsets.used[ARCS] += 1
    if label != FINAL:
        end = _append_members(steps, first, stop, total, word != 0, subsets)
        result.arcs[arc, 1] = _find_or_keep(subsets, end)
    result.arcs[arc, 0], result.arcs[arc, 2] = source, label
    result.floats[arc, 3], result.words[arc] = total, word


@kernel
def _append_members(
    steps: Rows, first: int, stop: int, total: float, drops_word: bool, subsets: Subsets
) -> int:
    """Write the steps after the last set, with equal ones summed. Returns where they end."""
    (members, shares), rows = subsets.members, steps.rows
    end, width = subsets.offsets[subsets.used[STATES]], rows.shape[1]
    for step in range(first, stop):
        if step > first and _compare(rows, step - 1, step) == 0:
            steps.scores[step] = _log_add(steps.scores[step - 1], steps.scores[step])
            end -= 1
        for column in range(_PLACE, width):
            origin = column + 1 if drops_word and column >= QUEUE else column
            members[end, column] = rows[step, origin] if origin < width else 0
        shares[end] = steps.scores[step] - total
        end += 1
    return end


@kernel
def _find_or_keep(subsets: Subsets, end: int) -> int:
    """The state of the members just written: an earlier one if there is one like it."""
    (members, shares), offsets, table, used = subsets
    start = offsets[used[STATES]]
    # Only one share is hashed, since each might be rounded the other way in an equal set.
    code = rounded = round(shares[start] / RESOLUTION)
    for member in range(start, end):
        code = mix(code, (int(members[member, _PLACE]) << 32) + members[member, _STATE])
    slot = code & (len(table) - 1)
    while table[slot]:
        state = table[slot] - 1
        old, new = offsets[state], start
        # A near match from another slot would make the result depend on the table's size.
        if offsets[state + 1] - old == end - new and round(shares[old] / RESOLUTION) == rounded:
            while (
                new < end
                and _compare(members, old, new) == 0
                and abs(shares[old] - shares[new]) < RESOLUTION
            ):
                old, new = old + 1, new + 1
            if new == end:
                return state
        slot = (slot + 1) & (len(table) - 1)
    used[STATES] += 1
    table[slot], offsets[used[STATES]] = used[STATES], end
    return used[STATES] - 1


@kernel
def _log_add(first: float, second: float) -> float:
    high, low = (first, second) if first > second else (second, first)
    return high + math.log1p(math.exp(low - high))
