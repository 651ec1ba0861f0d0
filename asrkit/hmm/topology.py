"""The shape of each phone's HMM."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from asrkit.lang.phones import PhoneSet


class HmmState(NamedTuple):
    """An emitting state. States of one phone with the same pdf class share their pdfs."""

    pdf_class: int
    transitions: tuple[tuple[int, float], ...]  # (destination, probability before training)
    entry_probability: float = 0.0  # that the phone begins here, if it can begin in several states
    is_fixed: bool = False  # whether training leaves its probabilities alone


# The phone begins in the states with an entry probability or, if none has one, in state 0. Only
# its own loop leads back to such a state. One past the last is the exit.
Topology = tuple[HmmState, ...]


def left_to_right(states: int) -> Topology:
    return tuple(HmmState(state, ((state, 0.75), (state + 1, 0.25))) for state in range(states))


def chain_topology() -> Topology:
    """A first frame of one pdf class, and any number of another. Every frame costs the same."""
    return tuple(HmmState(state, ((1, 0.5), (2, 0.5)), is_fixed=True) for state in range(2))


def ergodic_middle(states: int) -> Topology:
    """For silence, which has no order: the inner states may follow one another freely."""
    if states < 3:
        return left_to_right(states)

    def any_of(first: int) -> tuple[tuple[int, float], ...]:
        return tuple((state, 1 / (states - 1)) for state in range(first, first + states - 1))

    inner = (HmmState(state, any_of(1)) for state in range(1, states - 1))
    return HmmState(0, any_of(0)), *inner, left_to_right(states)[-1]


def with_penalties(states: int, loop: float, forward: float, skip: float | None) -> Topology:
    """Fixed probabilities in proportion to exp(-penalty), the same in every state.

    Rybach et al., "The RWTH Aachen University open source speech recognition system", 2009.
    A skip cannot pass over the next phone's first state, so from the last it is a step forward.
    """
    weights = [math.exp(forward - each) for each in (loop, forward, skip) if each is not None]
    shares = [weight / sum(weights) for weight in weights]

    def arcs(state: int) -> tuple[tuple[int, float], ...]:
        own = shares if state < states - 1 else [shares[0], sum(shares[1:])]
        return tuple(enumerate(own, state))

    return tuple(HmmState(state, arcs(state), is_fixed=True) for state in range(states))


def standard_topologies(phones: PhoneSet, states: int, silence_states: int) -> list[Topology]:
    """A topology for each phone id. Id 0 has no states."""
    speech, silence = left_to_right(states), ergodic_middle(silence_states)
    return [(), *(silence if is_silence else speech for is_silence in phones.is_silence[1:])]


def entry_probabilities(topology: Topology) -> list[float]:
    given = [state.entry_probability for state in topology]
    return given if any(given) else [float(state == 0) for state in range(len(topology))]


def fewest_frames(topology: Topology) -> int:
    """On the shortest path through it."""
    reached = {state for state, chance in enumerate(entry_probabilities(topology)) if chance}
    for frames in range(1, len(topology)):
        reached = {target for state in reached for target, _ in topology[state].transitions}
        if len(topology) in reached:
            return frames
    return len(topology)


def count_pdf_classes(topologies: Sequence[Topology]) -> np.ndarray:
    return np.array([max((s.pdf_class + 1 for s in states), default=0) for states in topologies])
