import numpy as np
import pytest
import torch

from asrkit.gmm.config import UpdateOptions
from asrkit.gmm.statistics import GmmStats
from asrkit.gmm.update import single_gaussians, update_ml
from tests.oracles.gaussians import mixtures_of, random_mixtures


def stats_of(counts, means, variances):
    counts, means, variances = (np.array(each, float) for each in (counts, means, variances))
    moments = counts[:, None] * np.column_stack([np.ones(len(counts)), means, variances + means**2])
    return GmmStats(torch.from_numpy(moments), torch.zeros((), dtype=torch.float64))


def update(sizes, stats, **options):
    old = random_mixtures(np.random.default_rng(0), sizes, stats.moments.shape[1] // 2)
    model, report = update_ml(old.model(), stats, UpdateOptions(**options))
    assert model.natural.isfinite().all()
    return old, mixtures_of(model), report


def test_the_update_gives_the_moments_of_the_data():
    means, variances = [[1, 2], [-1, 0], [3, 3]], [[1, 2], [0.5, 1], [4, 1]]
    _, new, report = update([2, 1], stats_of([30, 90, 20], means, variances))
    np.testing.assert_allclose(new.weights, [0.25, 0.75, 1], rtol=1e-6)
    np.testing.assert_allclose(new.means, means, atol=1e-6)
    np.testing.assert_allclose(new.variances, variances, rtol=1e-6)
    assert (report.floored, report.removed) == (0, 0)


@pytest.mark.parametrize("sizes", [[1, 1, 1], [3, 1, 4]])
def test_each_iteration_gains_at_least_what_it_reports(sizes):
    random = np.random.default_rng(1)
    features, entries = random_mixtures(random, sizes, 3, spread=2).sample(random, 3000)
    model, posteriors = random_mixtures(random, sizes, 3).model(), entries.posteriors(3)

    def likelihood(model):
        return mixtures_of(model).log_likelihoods(features)[entries.frames, entries.pdfs].mean()

    first = likelihood(model)
    for _ in range(8):
        stats, before = GmmStats.zeros_like(model), likelihood(model)
        stats.accumulate(model, features, posteriors)
        model, report = update_ml(model, stats, UpdateOptions(min_occupancy=1e-3))
        assert -1e-5 < report.gain < likelihood(model) - before + 1e-5
        if max(sizes) == 1:
            assert report.gain == pytest.approx(likelihood(model) - before, abs=1e-5)
    assert likelihood(model) > first + 1


def test_variances_are_floored_at_a_share_of_the_global_one():
    stats = stats_of([50, 50], [[-2, 0], [2, 0]], [[0, 1], [2, 1]])
    _, new, report = update([1, 1], stats, variance_floor=0.1)
    np.testing.assert_allclose(new.variances, [[0.5, 1], [2, 1]], rtol=1e-6)
    assert report.floored == 1


def test_a_dimension_that_never_varies_keeps_a_positive_variance():
    _, new, report = update([1, 1], stats_of([50, 50], [[0, 1], [0, 2]], [[0, 1], [0, 1]]))
    assert (new.variances > 0).all()
    assert report.floored == 2


@pytest.mark.parametrize("constant", [0, 3, -15.9])
def test_a_constant_dimension_does_not_drown_the_others_in_rounding(constant):
    random = np.random.default_rng(0)
    mixtures = random_mixtures(random, [1] * 6, 4, spread=2)
    features, entries = mixtures.sample(random, 2000)
    features[:, 3] = constant
    model = mixtures.model()
    stats = GmmStats.zeros_like(model)
    stats.accumulate(model, features, entries.posteriors(6))
    model, _ = update_ml(model, stats, UpdateOptions())
    varying = mixtures._replace(means=mixtures.means[:, :3], variances=mixtures.variances[:, :3])
    expected = varying.log_likelihoods(features[:, :3]).argmax(1)
    assert (model(features).numpy().argmax(1) == expected).mean() > 0.95


def test_the_prior_draws_variances_towards_that_of_the_pdf():
    stats = stats_of([20, 60, 40], [[3], [-1], [0]], [[1], [5], [2]])
    _, new, _ = update([2, 1], stats, variance_prior=20)
    pooled = (20 * (1 + 9) + 60 * (5 + 1)) / 80
    expected = [(1 + pooled) / 2, (3 * 5 + pooled) / 4, 2]
    np.testing.assert_allclose(new.variances[:, 0], expected, rtol=1e-6)


def test_light_gaussians_are_removed_but_never_the_last():
    stats = stats_of([30, 9, 10, 2, 5], [[1], [2], [3], [4], [5]], [[1]] * 5)
    old, new, report = update([3, 2], stats, min_occupancy=10)
    assert (new.sizes.tolist(), report.removed) == ([2, 1], 2)
    np.testing.assert_allclose(new.weights, [0.75, 0.25, 1], rtol=1e-6)
    np.testing.assert_allclose(new.means[:, 0], [1, 3, old.means[4, 0]], rtol=1e-6)
    np.testing.assert_allclose(new.variances[2], old.variances[4], rtol=1e-6)


@pytest.mark.parametrize("min_occupancy", [10, 0])
@pytest.mark.parametrize("other_count", [50, 0])
def test_a_pdf_with_no_data_keeps_its_gaussian(min_occupancy, other_count):
    stats = stats_of([0, other_count], [[0], [1]], [[0], [1]])
    old, new, report = update([1, 1], stats, min_occupancy=min_occupancy)
    np.testing.assert_allclose(new.means[0], old.means[0], rtol=1e-6)
    np.testing.assert_allclose(new.variances[0], old.variances[0], rtol=1e-6)
    assert np.isfinite(report.gain)


def test_single_gaussians_fall_back_on_all_the_data():
    stats = stats_of([48, 48, 4, 0], [[1], [-1], [0], [0]], [[1], [3], [3], [0]])
    new = mixtures_of(single_gaussians(stats.moments, UpdateOptions(min_occupancy=10)))
    np.testing.assert_allclose(new.means[:, 0], [1, -1, 0, 0], atol=1e-6)
    np.testing.assert_allclose(new.variances[:, 0], [1, 3, 3, 3], rtol=1e-6)
    assert new.weights.tolist() == [1] * 4
