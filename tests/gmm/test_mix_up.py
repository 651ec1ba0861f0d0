import numpy as np
import pytest

from asrkit.gmm.mix_up import allocate_gaussians, mix_up
from tests.oracles.gaussians import mixtures_of, random_mixtures


@pytest.mark.parametrize("total", [0, 12, 13, 60, 100000])
@pytest.mark.parametrize("power", [0.25, 1.0])
def test_allocation_equals_giving_out_one_gaussian_at_a_time(total, power):
    occupancies = np.append(np.random.default_rng(0).lognormal(5, 1.5, 11), 0)
    sizes = np.ones(12, int)
    while sizes.sum() < total and (supported := (sizes + 1) * 20 <= occupancies).any():
        sizes[np.argmax(supported * occupancies**power / sizes)] += 1
    assert allocate_gaussians(occupancies, total, power, 20).tolist() == sizes.tolist()


def grown(mixtures, sizes, seed=0):
    return mixtures_of(mix_up(mixtures.model(), np.array(sizes), np.random.default_rng(seed)))


def test_mixing_up_keeps_the_weight_and_the_mean_of_each_pdf():
    old = random_mixtures(np.random.default_rng(0), [1, 3, 4, 2], 20)
    new = grown(old, [11, 4, 2, 2])
    assert new.sizes.tolist() == [11, 4, 4, 2]
    assert len(np.unique(new.means, axis=0)) == 21
    for pdf in range(4):
        before, after = old.gaussians(pdf), new.gaussians(pdf)
        assert new.weights[after].sum() == pytest.approx(1)
        mean = old.weights[before] @ old.means[before]
        np.testing.assert_allclose(new.weights[after] @ new.means[after], mean, atol=1e-5)


def test_the_heaviest_gaussian_splits_into_near_halves():
    old = random_mixtures(np.random.default_rng(0), [3], 4)
    old = old._replace(weights=np.array([0.2, 0.7, 0.1]))
    new, parents = grown(old, [4]), [0, 1, 1, 2]
    np.testing.assert_allclose(new.weights, [0.2, 0.35, 0.35, 0.1], rtol=1e-6)
    np.testing.assert_allclose(new.variances, old.variances[parents], rtol=1e-6)
    moved = np.linalg.norm((new.means - old.means[parents]) / np.sqrt(new.variances), axis=1)
    assert moved[[0, 3]].max() < 1e-5
    assert 0.001 < moved[1] == pytest.approx(moved[2], abs=1e-5)
    assert moved[1] < 1


def test_the_seed_decides_the_split():
    old = random_mixtures(np.random.default_rng(0), [2, 2], 8)
    first, again, other = (grown(old, [5, 3], seed).means for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
