import numpy as np
import pytest

from asrkit.statistics import total
from asrkit.transforms.lda import LdaStats, estimate_lda
from tests.oracles.gaussians import (
    CPU,
    Entries,
    assert_same_statistics,
    floats,
    random_features,
    soft_entries,
)

CLASSES = 9  # of which the last has no data


def gathered(features, entries):
    stats = LdaStats.zeros(CLASSES, features.shape[1], CPU)
    stats.accumulate(features, entries.posteriors(CLASSES))
    return stats


def labelled_data(dimension=5, frames=2000):
    random = np.random.default_rng(0)
    classes = random.integers(CLASSES - 1, size=frames)
    values = random.normal(size=(CLASSES, dimension))[classes]
    values += random.normal(size=(frames, dimension))
    values = values @ random.normal(size=(dimension, dimension)) + 5
    return values, Entries(np.arange(frames), classes, np.ones(frames))


def within_and_between(values, classes):
    centres = np.array([values[classes == each].mean(0) for each in range(CLASSES - 1)])[classes]
    return np.cov((values - centres).T, bias=True), np.cov(centres.T, bias=True)


def test_statistics_follow_their_definition_and_add_up():
    random = np.random.default_rng(0)
    features = random_features(random, 500, 4)
    entries = soft_entries(random, 500, np.arange(CLASSES - 1), 9000)
    values = features.double().numpy()[entries.frames]
    weights = (entries.pdfs == np.arange(CLASSES)[:, None]) * entries.weights
    stats = gathered(features, entries)
    np.testing.assert_allclose(stats.counts, weights.sum(1), rtol=1e-6)
    np.testing.assert_allclose(stats.sums, weights @ values, atol=1e-3)
    np.testing.assert_allclose(stats.scatter, values.T * entries.weights @ values, atol=1e-2)
    cuts = (0, 0), (0, 123), (123, 500)
    parts = (gathered(features[slice(*cut)], entries.within(*cut)) for cut in cuts)
    assert_same_statistics(total(parts), stats)


@pytest.mark.parametrize("extra", ["nothing", "copies", "sums", "constants"])
@pytest.mark.parametrize("dimension", [2, 5])
def test_lda_whitens_classes_and_keeps_the_most_separating_directions(extra, dimension):
    values, entries = labelled_data()
    within, between = within_and_between(values, entries.pdfs)
    separations = np.sort(np.linalg.eigvals(np.linalg.solve(within, between)).real)[::-1]
    redundant = {
        "nothing": values[:, :0],
        "copies": values[:, :2],
        "sums": values[:, :2] + values[:, 2:4],
        "constants": np.tile([0.0, 3.0], (len(values), 1)),
    }
    features = floats(np.hstack([values, redundant[extra]]))
    projected = estimate_lda(gathered(features, entries))(features)[:, :dimension].double().numpy()
    within, between = within_and_between(projected, entries.pdfs)
    np.testing.assert_allclose(projected.mean(0), 0, atol=1e-3)
    np.testing.assert_allclose(within, np.eye(dimension), atol=1e-3)
    np.testing.assert_allclose(between, np.diag(separations[:dimension]), atol=1e-3)


def test_data_that_never_vary_give_finite_features():
    values, entries = labelled_data(frames=50)
    features = floats(np.zeros_like(values))
    assert estimate_lda(gathered(features, entries))(features).isfinite().all()
