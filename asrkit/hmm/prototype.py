"""An HMM as a user declares it, and an equivalent one whose states all take a frame."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from asrkit.errors import require
from asrkit.hmm.topology import HmmState, Topology

MAX_STATES = 100
_LEAST_PROBABILITY = 1e-9  # of leaving a state; less would be lost in rounding
_TOLERANCE = 0.011  # of a sum, so that thirds may be written 0.33


class DeclaredState(NamedTuple):
    pdf_class: int | None  # None if it takes no frame
    transitions: tuple[tuple[int, float], ...]  # (destination, probability)


class Prototype(NamedTuple):
    """Paths begin in state 0, and end in the one past the last."""

    origin: str  # the setting, or the file and line
    phones: Sequence[str]
    states: Sequence[DeclaredState]
    is_fixed: bool = False


def compile_topology(prototype: Prototype) -> Topology:
    """Each sequence of pdf classes keeps its probability, summed over the paths that give it.

    A state in which the phone may begin is doubled if a path can also come to it later, so that
    an alignment shows where each phone begins.
    """
    states = prototype.states
    matrix = _transition_matrix(prototype)
    _check_paths(prototype, matrix)
    emitting = [number for number, state in enumerate(states) if state.pdf_class is not None]
    steps = _without_silent_states(matrix, emitting)
    entries, steps = steps[-1], steps[:-1]
    require(
        entries[-1] == 0,
        f"{prototype.origin}: it can be crossed without taking a frame. "
        "Put a state with a pdf class on every path.",
    )
    classes = [states[number].pdf_class or 0 for number in emitting]
    gaps = [n for n in range(len(set(classes))) if n not in classes]
    require(
        not gaps,
        f"{prototype.origin}: no state has the pdf class {min(gaps, default=0)}. "
        "Number the classes from 0, without gaps.",
    )
    onward = steps * (1 - np.eye(len(steps), len(steps) + 1))
    for number, leaving in zip(emitting, onward.sum(1), strict=True):
        require(
            leaving >= _LEAST_PROBABILITY,
            f"{prototype.origin}: state {number} is hardly ever left. Make its loop less likely.",
        )

    has_one_entry = np.count_nonzero(entries) == 1
    first = [(state, False) for state in np.flatnonzero(entries).tolist()]
    later = [(state, True) for state in np.flatnonzero(onward.any(0)).tolist()]
    copies = first + later if has_one_entry else sorted(first + later)  # the exit is last
    numbers = {copy: number for number, copy in enumerate(copies)}
    return tuple(
        HmmState(
            classes[state],
            tuple(
                (numbers[target, is_later or target != state], float(steps[state, target]))
                for target in np.flatnonzero(steps[state]).tolist()
            ),
            0.0 if is_later or has_one_entry else float(entries[state]),
            prototype.is_fixed,
        )
        for state, is_later in copies[:-1]
    )


def _transition_matrix(prototype: Prototype) -> np.ndarray:
    """[states + 1, states + 1], with the exit last."""
    origin, end = prototype.origin, len(prototype.states)
    require(
        0 < end <= MAX_STATES, f"{origin}: it has {end} states. Give it from 1 to {MAX_STATES}."
    )
    matrix = np.zeros((end + 1, end + 1))
    for number, (_, transitions) in enumerate(prototype.states):
        for target, chance in transitions:
            require(
                0 <= target <= end,
                f"{origin}: state {number} leads to state {target}, which it does not have. "
                f"Lead to one from 0 to {end - 1}, or to {end} for the exit.",
            )
            require(
                0 < chance <= 1,
                f"{origin}: state {number} leads to state {target} with the probability "
                f"{chance:g}. Make it more than 0 and at most 1, or leave the transition out.",
            )
            matrix[number, target] += chance
        total = math.fsum(chance for _, chance in transitions)
        require(
            abs(total - 1) <= _TOLERANCE,
            f"{origin}: the probabilities of state {number} sum to {total:g}. Make them sum to 1.",
        )
        matrix[number] /= total
    return matrix


def _check_paths(prototype: Prototype, matrix: np.ndarray) -> None:
    origin, end = prototype.origin, len(prototype.states)
    leads = (matrix > 0) | np.eye(end + 1, dtype=bool)
    for _ in range(end.bit_length()):
        leads = leads @ leads
    require(
        leads[0, end],
        f"{origin}: it cannot be traversed, as no path leads from state 0 to the exit. "
        f"Add a transition to state {end}.",
    )
    require(
        leads[0].all(),
        f"{origin}: state {leads[0].argmin()} cannot be reached. Lead to it, or remove it.",
    )
    require(
        leads[:, end].all(),
        f"{origin}: no path leads from state {leads[:, end].argmin()} to the exit. "
        "Add a transition out of it, or remove it.",
    )


def _without_silent_states(matrix: np.ndarray, emitting: list[int]) -> np.ndarray:
    """From each emitting state and then the start, to each emitting state and then the exit."""
    end = len(matrix) - 1
    matrix = np.vstack([matrix[:end], np.eye(1, end + 1)])
    for state in sorted(set(range(end)) - set(emitting)):
        arriving, leaving = matrix[:, state].copy(), matrix[state].copy()
        matrix[:, state] = leaving[state] = 0
        matrix += np.outer(arriving, leaving / leaving.sum())
    return matrix[np.ix_([*emitting, end], [*emitting, end])]
