"""Whether a graph lets any word follow some that have been said."""

from collections.abc import Sequence

import numpy as np

from asrkit.graph.graph import Graph
from asrkit.kernels.jit import kernel

_ANY = -1


def can_go_on(graph: Graph, words: Sequence[int]) -> bool:
    """Whether some path begins with these output labels, and has another."""
    seen = np.full(graph.num_states, -1, np.int32)
    states, following = np.zeros(graph.num_states, np.int32), np.zeros(graph.num_arcs, np.int32)
    arcs = graph.arc_offsets, graph.arcs, graph.words
    count = 1
    for place, word in enumerate([*words, _ANY]):
        count = _follow(*arcs, word, place, seen, states, following, count)
    return count > 0


@kernel
def _follow(
    offsets: np.ndarray,
    arcs: np.ndarray,
    words: np.ndarray,
    word: int,
    place: int,
    seen: np.ndarray,
    states: np.ndarray,
    following: np.ndarray,
    count: int,
) -> int:
    """From the first `count` of `following`, by arcs without a word and then one with `word`.

    Leaves the states that are reached in `following`, and returns their number.
    """
    waiting = 0
    for state in following[:count]:
        if seen[state] != place:
            seen[state], states[waiting] = place, state
            waiting += 1
    count = 0
    while waiting:
        waiting -= 1
        state = states[waiting]
        for arc in range(offsets[state], offsets[state + 1]):
            destination = arcs[arc, 1]
            if words[arc] == 0 and seen[destination] != place:
                seen[destination], states[waiting] = place, destination
                waiting += 1
            elif words[arc] != 0 and word in (np.int64(words[arc]), np.int64(_ANY)):
                following[count] = destination
                count += 1
    return count
