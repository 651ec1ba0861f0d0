import numpy as np
import pytest

from asrkit.lattice.best_path import Weighting, best_paths
from tests.oracles.lattices import path_scores, random_lattice
from tests.oracles.paths import all_paths, assert_well_formed, positive

WEIGHTINGS = [Weighting(weight, penalty) for weight in (0.5, 7, 100) for penalty in (-2, 0, 1.5)]


@pytest.mark.parametrize("frames", [0, 1, 4])
@pytest.mark.parametrize("seed", range(4))
def test_each_weighting_gets_the_best_of_all_paths(seed, frames):
    lattice = random_lattice(np.random.default_rng(seed), frames)
    assert_well_formed(lattice, frames)
    graph, paths = lattice.graph, all_paths(lattice.graph)
    for (weight, penalty), path in zip(WEIGHTINGS, best_paths(lattice, WEIGHTINGS), strict=True):
        arcs = paths[path_scores(lattice, paths, 1 / weight, penalty).argmax()]
        assert tuple(path.alignment) == positive(graph.transition_ids[arcs])
        assert tuple(path.words) == positive(graph.words[arcs])
        assert path.graph_score == pytest.approx(graph.scores[arcs].sum(), abs=1e-4)
        assert path.acoustic_score == pytest.approx(lattice.acoustic_scores[arcs].sum(), abs=1e-4)


def test_a_weighting_does_not_depend_on_the_others():
    lattice = random_lattice(np.random.default_rng(0), 200)
    alone = [best_paths(lattice, [weighting])[0] for weighting in WEIGHTINGS]
    assert len({tuple(path.alignment) for path in alone}) > 5
    np.testing.assert_equal(best_paths(lattice, WEIGHTINGS), alone)
    assert best_paths(lattice, []) == []
