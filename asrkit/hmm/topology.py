"""The shape of each phone's HMM."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from asrkit.lang.phones import PhoneSet


class HmmState(NamedTuple):
    """An emitting state. States of one phone with the same pdf class share their pdfs."""

    pdf_class: int
    transitions: tuple[tuple[int, float], ...]  # (destination, probability before training)


# State 0 is the entry, and only its own loop leads back to it. One past the last is the exit.
Topology = tuple[HmmState, ...]


def left_to_right(states: int) -> Topology:
    return tuple(HmmState(state, ((state, 0.75), (state + 1, 0.25))) for state in range(states))


def ergodic_middle(states: int) -> Topology:
    """For silence, which has no order: the inner states may follow one another freely."""
    if states < 3:
        return left_to_right(states)

    def any_of(first: int) -> tuple[tuple[int, float], ...]:
        return tuple((state, 1 / (states - 1)) for state in range(first, first + states - 1))

    inner = (HmmState(state, any_of(1)) for state in range(1, states - 1))
    return HmmState(0, any_of(0)), *inner, left_to_right(states)[-1]


def standard_topologies(phones: PhoneSet, states: int, silence_states: int) -> list[Topology]:
    """A topology for each phone id. Id 0 has no states."""
    speech, silence = left_to_right(states), ergodic_middle(silence_states)
    return [(), *(silence if is_silence else speech for is_silence in phones.is_silence[1:])]


def count_pdf_classes(topologies: Sequence[Topology]) -> np.ndarray:
    return np.array([max((s.pdf_class + 1 for s in states), default=0) for states in topologies])
