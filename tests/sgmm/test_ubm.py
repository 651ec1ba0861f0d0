import numpy as np
import torch

from asrkit.gmm.statistics import GmmStats
from asrkit.sgmm.ubm import cluster_gaussians, ubm_statistics
from tests.oracles.full_gaussians import random_full_mixtures
from tests.oracles.gaussians import floats, random_mixtures


def test_clustering_keeps_the_moments_of_the_system():
    random = np.random.default_rng(0)
    system, occupancies = (
        random_mixtures(random, [5, 9, 7, 3], 3, spread=3),
        np.array([10.0, 500, 90, 0]),
    )
    weights, means, variances = (
        e.numpy() for e in cluster_gaussians(system.model(), occupancies, 6, random).moments()
    )
    shares = system.weights * np.repeat(occupancies, system.sizes) / occupancies.sum()
    assert 4 <= len(weights) <= 6
    np.testing.assert_allclose(weights @ means, shares @ system.means, atol=1e-3)
    squares = shares @ (system.variances + system.means**2)
    np.testing.assert_allclose(weights @ (variances + means**2), squares, atol=1e-3)
    assert (weights @ variances).sum() < 0.5 * (squares - (shares @ system.means) ** 2).sum()
    assert cluster_gaussians(system.model(), occupancies, 100, random).num_gaussians <= 24


def test_statistics_are_those_of_a_gmm_with_one_pdf():
    random = np.random.default_rng(0)
    mixtures = random_full_mixtures(random, [7], 4, spread=2)
    mixtures = mixtures._replace(means=mixtures.means + 30)
    (features, entries), ubm = mixtures.sample(random, 9000), mixtures.model()
    entries, expected = entries._replace(weights=random.random(9000)), GmmStats.zeros_like(ubm)
    expected.accumulate(ubm, features, entries.posteriors(1))
    found = ubm_statistics(ubm, features, floats(entries.weights))
    torch.testing.assert_close(found.tensors(), expected.tensors(), rtol=1e-3, atol=0)
