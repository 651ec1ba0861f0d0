import numpy as np
import pytest

from asrkit.graph.continuations import can_go_on
from asrkit.graph.graph import FINAL, Arcs, Graph


@pytest.mark.parametrize("seed", range(20))
def test_words_can_go_on_if_they_begin_a_longer_path(seed):
    random = np.random.default_rng(seed)
    sources = random.integers(8, size=16)
    destinations = sources + random.integers(1, 3, 16)
    words = random.integers(3, size=16)
    graph = Graph.build(Arcs(sources, destinations, 1, 0.0, words), Arcs(np.arange(10), 0, FINAL))
    begun, waiting = set(), [(0, ())]
    while waiting:
        state, said = waiting.pop()
        begun.add(said)
        for arc in np.flatnonzero(sources == state):
            waiting.append((destinations[arc], (*said, int(words[arc])) if words[arc] else said))
    for said in begun | {(2, 2, 1)}:
        assert can_go_on(graph, said) == any(x[:-1] == said for x in begun if x)
