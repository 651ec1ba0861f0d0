import numpy as np
import pytest
import torch

from asrkit.gmm.model import DiagonalGmm
from tests.oracles.gaussians import floats, mixtures_of, random_features, random_mixtures

SIZES = [3, 1, 7, 2, 1, 18]


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    ("sizes", "frames", "dimension"),
    [
        ([1], 1, 1),
        (SIZES, 37, 39),
        (SIZES, 0, 4),
        (SIZES * 40, 1100, 3),  # many tiles of frames
        ([2, 1500, 1], 520, 2),  # one very large pdf
    ],
)
def test_likelihoods_follow_the_formula(random, sizes, frames, dimension):
    mixtures = random_mixtures(random, sizes, dimension)
    features = random_features(random, frames, dimension)
    scores = mixtures.model()(features)
    assert (scores.dtype, scores.shape) == (torch.float32, (frames, len(sizes)))
    np.testing.assert_allclose(scores, mixtures.log_likelihoods(features), rtol=2e-6, atol=2e-5)


def test_likelihoods_equal_those_of_torch_distributions(random):
    mixtures, features = random_mixtures(random, [6], 5), random_features(random, 20, 5)
    weights, means, variances = map(torch.from_numpy, mixtures[:3])
    kinds = torch.distributions
    gaussians = kinds.Independent(kinds.Normal(means, variances.sqrt()), 1)
    expected = kinds.MixtureSameFamily(kinds.Categorical(weights), gaussians).log_prob(features)
    np.testing.assert_allclose(mixtures.model()(features)[:, 0], expected, atol=2e-5)


@pytest.mark.parametrize("pdfs", [[4], [5, 0, 2], [2, 2, 1, 2], []])
def test_any_choice_of_pdfs_can_be_scored(random, pdfs):
    mixtures, features = random_mixtures(random, SIZES, 4), random_features(random, 600, 4)
    scores = mixtures.model()(features, np.array(pdfs, np.int64))
    assert scores.shape == (600, len(pdfs))
    np.testing.assert_allclose(scores, mixtures.log_likelihoods(features)[:, pdfs], atol=3e-5)


@pytest.mark.parametrize("distance", [30, 1e3, 1e8])
def test_far_frames_do_not_underflow(random, distance):
    mixtures, features = random_mixtures(random, SIZES, 8), random_features(random, 20, 8)
    features *= distance
    scores = mixtures.model()(features)
    np.testing.assert_allclose(scores, mixtures.log_likelihoods(features), rtol=2e-6)


def test_a_bad_frame_spoils_only_its_own_scores(random):
    mixtures, features = random_mixtures(random, SIZES, 3), random_features(random, 40, 3)
    expected = mixtures.log_likelihoods(features)
    features[0, 1], features[1, 0] = torch.nan, torch.inf
    scores = mixtures.model()(features)
    assert not scores[:2].isfinite().any()
    np.testing.assert_allclose(scores[2:], expected[2:], atol=2e-5)


def test_features_need_not_be_contiguous(random):
    mixtures = random_mixtures(random, SIZES, 3)
    features = random_features(random, 6, 40).T[::2, ::2]
    scores = mixtures.model()(features)
    np.testing.assert_allclose(scores, mixtures.log_likelihoods(features), atol=2e-5)


@pytest.mark.parametrize("spread", [0.01, 3, 300])
@pytest.mark.parametrize("pdfs", [None, np.array([4, 0, 2])])
def test_the_cpu_kernel_and_the_scatter_both_sum_in_the_log_domain(random, spread, pdfs):
    model = random_mixtures(random, SIZES, 2).model()
    model.natural[:, 0], model.natural[:, 1:] = floats(spread * random.normal(size=sum(SIZES))), 0
    runs = model.natural[:, 0].double().split(model.sizes.tolist())
    expected = torch.stack([run.logsumexp(0) for run in runs])[
        slice(None) if pdfs is None else pdfs
    ]
    features = random_features(random, 33, 2)
    for found in (model(features, pdfs), model.score_by_scatter(features, pdfs)):
        np.testing.assert_allclose(found, expected.expand(33, -1), rtol=3e-7, atol=2e-6)


def test_the_scatter_scores_as_the_cpu_kernel_does(random):
    model, features = random_mixtures(random, SIZES, 5).model(), random_features(random, 900, 5)
    np.testing.assert_allclose(model.score_by_scatter(features), model(features), rtol=1e-5)


def test_moments_come_back_from_natural_parameters(random):
    mixtures = random_mixtures(random, SIZES, 5)
    for found, expected in zip(mixtures_of(mixtures.model()), mixtures, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_boosting_scales_the_chosen_pdfs_of_a_copy(random):
    model, features = random_mixtures(random, SIZES, 3).model(), random_features(random, 5, 3)
    change = model.boosted(np.array([0, 2]), 1.5)(features) - model(features)
    np.testing.assert_allclose(change.exp(), [[1.5, 1, 1.5, 1, 1, 1]] * 5, rtol=1e-5)


def test_rotation_moves_only_the_means(random):
    mixtures, features = random_mixtures(random, SIZES, 3), random_features(random, 5, 3)
    matrix = random.normal(size=(3, 3))
    rotated = mixtures._replace(means=np.array([matrix @ mean for mean in mixtures.means]))
    scores = mixtures.model().with_rotated_means(torch.from_numpy(matrix))(features)
    np.testing.assert_allclose(scores, rotated.log_likelihoods(features), atol=1e-4)


def in_bfloat16(values):
    return torch.as_tensor(values).to(torch.bfloat16).double()


def test_bfloat16_rounds_the_factors_and_nothing_else(random):
    mixtures, features = random_mixtures(random, SIZES, 7), random_features(random, 70, 7)
    model = mixtures.model()
    factors = in_bfloat16(torch.cat([features, features * features], 1))
    products = model.natural[:, 0] + factors @ in_bfloat16(model.natural[:, 1:]).T
    expected = torch.stack([part.logsumexp(1) for part in products.split(SIZES, 1)], 1)
    found = model.in_bfloat16()(features)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-4)
    assert 1e-3 < (found - model(features)).abs().max() < 1


def test_the_error_of_bfloat16_grows_with_the_means(random):
    weights, means, variances = random_mixtures(random, SIZES, 20).model().moments()
    for shift in 0, 30:
        model = DiagonalGmm.from_moments(weights, means + shift, variances, np.array(SIZES))
        features = (means + shift).float()
        error = (model.in_bfloat16()(features) - model(features)).abs().median()
        assert model.bfloat16_error() / 10 < error < 3 * model.bfloat16_error()
