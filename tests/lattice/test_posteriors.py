import numpy as np
import pytest

from asrkit.lattice.posteriors import arc_posteriors, frame_posteriors
from tests.oracles.lattices import path_scores, random_lattice
from tests.oracles.paths import all_paths, positive


@pytest.mark.parametrize(("frames", "level"), [(0, -20), (1, -20), (4, -20), (4, -1e5)])
@pytest.mark.parametrize("scale", [0, 0.1, 10])
def test_posteriors_equal_sums_over_all_paths(frames, level, scale):
    lattice = random_lattice(np.random.default_rng(frames), frames, level)
    paths = all_paths(lattice.graph)
    scores = path_scores(lattice, paths, scale)
    total = np.logaddexp.reduce(scores)
    by_arc, by_frame = np.zeros(lattice.graph.num_arcs), np.zeros((frames, 3))
    for arcs, chance in zip(paths, np.exp(scores - total), strict=True):
        by_arc[arcs] += chance
        for frame, label in enumerate(positive(lattice.graph.labels[arcs])):
            by_frame[frame, label - 1] += chance

    posteriors, found_total = arc_posteriors(lattice, scale)
    assert found_total == pytest.approx(total, abs=1e-6)
    np.testing.assert_allclose(posteriors, by_arc, atol=1e-6)
    entries, found = frame_posteriors(lattice, scale), np.zeros_like(by_frame)
    found[entries.frames, entries.pdfs] = entries.weights
    assert np.count_nonzero(found) == len(entries.weights)
    np.testing.assert_allclose(found[found > 0], by_frame[found > 0], atol=1e-6)
    assert (by_frame[found == 0] < 0.01).all()


def test_every_frame_of_a_long_lattice_sums_to_one():
    lattice = random_lattice(np.random.default_rng(0), 3000, level=-100)
    entries = frame_posteriors(lattice, 1.0)
    np.testing.assert_allclose(
        np.bincount(entries.frames, entries.weights), np.ones(3000), atol=3e-3
    )
