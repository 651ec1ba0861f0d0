"""Full covariances: scores, statistics and the stored form."""

import numpy as np
import pytest
import torch

from asrkit.acoustic.packing import pack_gmm, unpack_gmm
from asrkit.gmm.full import FullGmm
from asrkit.gmm.mix_up import mix_up
from asrkit.gmm.precision import in_precision
from asrkit.gmm.statistics import GmmStats, frame_log_likelihoods, frame_targets, gaussian_sums
from asrkit.seam import MatrixScores, ModelScores
from asrkit.search.engine import DecodeOptions
from asrkit.search.native import NativeEngine
from tests.oracles.full_gaussians import full_mixtures_of, random_full_mixtures
from tests.oracles.gaussians import random_features, random_mixtures, soft_entries
from tests.oracles.paths import assert_same_lattice, random_graph

SIZES = [3, 1, 19, 2]


@pytest.mark.parametrize("dimension", [1, 2, 3, 6, 39, 40])
def test_scores_are_those_of_torch_distributions(dimension):
    random = np.random.default_rng(dimension)
    mixtures = random_full_mixtures(random, SIZES, dimension)
    model, features = mixtures.model(), random_features(random, 70, dimension)
    expected, pdfs = mixtures.log_likelihoods(features), np.array([2, 0, 2])
    for score in model, model.score_by_scatter, in_precision(model, "bfloat16"):
        np.testing.assert_allclose(score(features), expected, rtol=1e-5, atol=1e-5)
        np.testing.assert_allclose(score(features, pdfs), expected[:, pdfs], rtol=1e-5, atol=1e-5)
        assert score(features[:0]).shape == (0, 4)
        assert score(features, pdfs[:0]).shape == (70, 0)


def test_a_search_that_scores_on_demand_finds_what_it_finds_in_a_matrix():
    random, lengths = np.random.default_rng(0), np.array([1, 33, 100])
    model = random_full_mixtures(random, random.integers(1, 6, 60), 5).model()
    features, graph = (
        random_features(random, lengths.sum(), 5),
        random_graph(random, 20, 60, 40, 10),
    )
    both = ModelScores(model, features, lengths), MatrixScores(model(features), lengths)
    assert both[0].on_demand(slice(0, 1), 1) is not None
    lattices = (NativeEngine().decode(graph, each, DecodeOptions(0.3, 6, 3)) for each in both)
    for found, expected in zip(*lattices, strict=True):
        assert_same_lattice(found, expected)


def test_thin_gaussians_far_from_zero_do_not_cancel():
    """Natural parameters would sum terms of 10⁷ here, and be wrong by whole units."""
    random = np.random.default_rng(0)
    mixtures = random_full_mixtures(random, [2], 20, thinnest=1e-4)
    mixtures = mixtures._replace(means=mixtures.means + 50)
    model, (features, entries) = mixtures.model(), mixtures.sample(random, 200)
    aligned = frame_log_likelihoods(model, features, entries.posteriors(1))[:, None]
    for found in model(features), model.score_by_scatter(features), aligned:
        np.testing.assert_allclose(found, mixtures.log_likelihoods(features), atol=0.02)


def test_a_diagonal_model_becomes_full_and_diagonal_again_unchanged():
    random = np.random.default_rng(0)
    diagonal, features = random_mixtures(random, SIZES, 5).model(), random_features(random, 9, 5)
    full = FullGmm.of(diagonal)
    for model in full, full.diagonal():
        np.testing.assert_allclose(model(features), diagonal(features), rtol=1e-5)
    assert (diagonal.describe(), full.describe()) == ("diagonal GMM", "full-covariance GMM")


def test_boosts_and_new_means_keep_the_covariances():
    random = np.random.default_rng(0)
    mixtures, features = random_full_mixtures(random, SIZES, 4), random_features(random, 9, 4)
    model, expected = mixtures.model(), mixtures.log_likelihoods(features)
    boosted = model.boosted(np.array([1]), 3)
    np.testing.assert_allclose(boosted(features), expected + np.log([1, 3, 1, 1]), rtol=1e-5)
    np.testing.assert_allclose(model(features), expected, rtol=1e-5)
    moved = model.with_means(torch.tensor(mixtures.means + 2))
    np.testing.assert_allclose(moved(features + 2), expected, rtol=1e-5)
    np.testing.assert_allclose(moved.moments()[2], mixtures.covariances.diagonal(0, 1, 2), 1e-5)


def test_a_split_moves_little_even_in_the_thinnest_direction():
    random = np.random.default_rng(0)
    old = random_full_mixtures(random, [1], 6, thinnest=1e-5)
    new = full_mixtures_of(mix_up(old.model(), np.array([2]), random))
    np.testing.assert_allclose(new.covariances, old.covariances[[0, 0]], atol=1e-4)
    np.testing.assert_allclose(new.weights @ new.means, old.means[0], atol=1e-6)
    move = new.means[0] - old.means[0]
    assert move @ np.linalg.solve(old.covariances[0], move) == pytest.approx(0.06, rel=1e-2)


@pytest.mark.parametrize("observes_others", [False, True])
def test_statistics_match_a_loop_over_frames(observes_others):
    random = np.random.default_rng(0)
    mixtures, features = random_full_mixtures(random, SIZES, 3), random_features(random, 150, 3)
    others = random_features(random, 150, 3) if observes_others else None
    entries = soft_entries(random, 150, [0, 2, 2, 3], 300)
    values = np.column_stack([np.ones(150), features if others is None else others])
    precisions = 1 / mixtures.covariances.diagonal(0, 1, 2)
    coefficients = np.column_stack([np.ones(25), mixtures.means * precisions, precisions])
    sums, targets, scores = np.zeros((25, 4, 4)), np.zeros((150, 7)), np.zeros(150)
    for frame, gaussians, shares, score in mixtures.shares(features, entries):
        sums[gaussians] += shares[:, None, None] * np.outer(values[frame], values[frame])
        targets[frame] += shares @ coefficients[gaussians]
        scores[frame] += score

    batch = mixtures.model(), features, entries.posteriors(4)
    half = GmmStats.zeros_like(batch[0])
    half.accumulate(*batch, others)
    stats = half + half
    for found, expected in [
        (stats.moments / 2, np.column_stack([sums[:, 0], sums.diagonal(0, 1, 2)[:, 1:]])),
        (stats.products / 2, sums[:, 1:, 1:]),
        (stats.log_likelihood / 2, scores.sum()),
        (gaussian_sums(*batch, others), sums[:, 0]),
        (frame_targets(*batch), targets),
        (frame_log_likelihoods(*batch), scores),
    ]:
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def test_the_stored_form_is_exact():
    model = random_full_mixtures(np.random.default_rng(0), SIZES, 3).model()
    arrays = pack_gmm("gmm", model)
    loaded = unpack_gmm("gmm", arrays, 4, 3)
    assert all(map(torch.equal, loaded.buffers(), model.buffers()))
    with pytest.raises(ValueError, match="does not fit"):
        unpack_gmm("gmm", arrays, 4, 2)


@pytest.mark.parametrize(
    ("part", "place", "value"),
    [
        ("factors", (0, 1, 1), 0),
        ("factors", (0, 1, 1), -1),
        ("factors", (0, 0, 1), 1),
        ("means", (0, 0), np.nan),
        ("weights", 0, -1),
    ],
)
def test_impossible_stored_parameters_are_refused(part, place, value):
    model = random_full_mixtures(np.random.default_rng(0), SIZES, 3).model()
    arrays = pack_gmm("gmm", model)
    arrays[f"gmm.{part}"][place] = value
    with pytest.raises(ValueError, match="gmm "):
        unpack_gmm("gmm", arrays, 4, 3)
