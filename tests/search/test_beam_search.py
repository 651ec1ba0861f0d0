import numpy as np
import pytest

from asrkit.search.beam_search import BeamSearch
from asrkit.search.network import lay_out
from asrkit.search.token_passing import Beams
from asrkit.search.trellis import Trellis
from tests.oracles.paths import assert_same_lattice, random_graph, random_scores

# (capacity, frames in a block)
FEEDS = [(1, 60), (2, 1), (37, 7), (300, 60), (1 << 16, 1)]


def searched(seed, beams, capacity, block):
    random = np.random.default_rng(seed)
    graph, scores = random_graph(random, 20, 5, 50, 25), random_scores(random, 60)
    network, (*widths, max_active) = lay_out(graph, 5), beams
    search = BeamSearch(
        graph,
        network,
        Beams(*map(np.float32, (0.3, *widths)), max_active),
        Trellis.allocate(graph.num_states, capacity),
    )
    for start in range(0, len(scores), block):
        search.advance(np.ascontiguousarray(scores[start : start + block, network.pdfs]))
        search.advance(np.zeros((0, len(network.pdfs)), np.float32))
    return search


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("beams", [(50, 3, 1000), (3, 2, 1000), (8, 5, 6), (50, 0, 1000)])
def test_the_lattice_depends_on_neither_memory_nor_blocks(seed, beams):
    expected = searched(seed, beams, 1 << 16, 60).lattice()
    for feed in FEEDS:
        assert_same_lattice(searched(seed, beams, *feed).lattice(), expected)


@pytest.mark.parametrize("seed", range(5))
def test_the_best_path_depends_on_neither_memory_nor_blocks(seed):
    expected = searched(seed, (8, 0, 1000), 1 << 16, 60).best_path()
    assert len(expected.alignment) == 60
    for feed in FEEDS:
        np.testing.assert_equal(searched(seed, (8, 0, 1000), *feed).best_path(), expected)
