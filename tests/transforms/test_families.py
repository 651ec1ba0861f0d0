"""Linear VTLN, the exponential transform, and the choice that they share."""

import numpy as np
import pytest
import torch

from asrkit.features.affine import homogeneous
from asrkit.transforms.exponential import Exponential, train_exponential
from asrkit.transforms.family import estimate_from_family
from asrkit.transforms.fmllr import FmllrOptions, scale_and_offset
from asrkit.transforms.linear_vtln import LinearVtlnStats, estimate_linear_vtln
from tests.oracles.gaussians import random_features, random_mixtures
from tests.transforms.planted import speaker_statistics

DIMENSION = 5


def setting():
    random = np.random.default_rng(0)
    mixtures = random_mixtures(random, [1] * 20, DIMENSION, spread=2)
    generator = 0.1 * random_features(random, DIMENSION, DIMENSION + 1).double()
    return random, mixtures, Exponential(generator, torch.eye(DIMENSION, DIMENSION + 1).double())


def followed_up(random, matrices, form):
    scales = torch.tensor(random.uniform(0.8, 1.25, (len(matrices), DIMENSION, 1)))
    result = matrices * (scales if form == "diagonal" else 1.0)
    result[..., -1] += torch.tensor(random.normal(size=result.shape[:2])) * (form != "none")
    return result


@pytest.mark.parametrize("form", ["none", "offset", "diagonal"])
def test_planted_members_and_follow_ups_are_recovered(form):
    random, mixtures, truth = setting()
    values = torch.tensor([-2.0, 0.0, 0.5, 1.5]).double()
    planted = followed_up(random, truth.matrices(values), form)
    stats = speaker_statistics(random, mixtures, planted, 8000)
    estimate, found = estimate_from_family(stats, truth.family, FmllrOptions(form=form), 50)
    np.testing.assert_allclose(found, values, atol=0.11)
    np.testing.assert_allclose(estimate.transforms, planted, atol=0.08)


def test_the_choice_is_the_best_of_trying_each_member():
    random, mixtures, truth = setting()
    planted = torch.eye(DIMENSION, DIMENSION + 1) + 0.2 * random_features(random, 5, 6)
    stats, tried = speaker_statistics(random, mixtures, [planted], 300), []
    for matrix in homogeneous(truth.family.matrices):
        transform = scale_and_offset(stats.after(matrix[None]), scale=True) @ matrix
        tried.append(float(stats.objective(transform)))
    estimate, [found] = estimate_from_family(stats, truth.family, FmllrOptions(form="diagonal"), 50)
    assert found == truth.family.values[np.argmax(tried)]
    assert float(stats.objective(estimate.transforms.double())) == pytest.approx(max(tried))


@pytest.mark.parametrize("frames", [1, 10])
def test_a_speaker_who_says_too_little_is_left_alone(frames):
    random, mixtures, truth = setting()
    stats = speaker_statistics(random, mixtures, truth.matrices(torch.ones(1).double()), frames)
    estimate, found = estimate_from_family(stats, truth.family, FmllrOptions(form="diagonal"), 50)
    assert np.isnan(found).all() and not estimate.forms.any()
    torch.testing.assert_close(estimate.transforms[0], torch.eye(DIMENSION, DIMENSION + 1))


@pytest.mark.parametrize("form", ["none", "offset", "diagonal"])
def test_training_learns_a_planted_exponential_and_never_loses(form):
    random, mixtures, truth = setting()
    base = truth.base + 0.05 * random_features(random, DIMENSION, DIMENSION + 1)
    values = torch.linspace(-1.6, 1.6, 16).double()
    planted = followed_up(random, Exponential(truth.generator, base).matrices(values), form)
    stats, options = speaker_statistics(random, mixtures, planted, 3000), FmllrOptions(form=form)
    start = Exponential.untrained(DIMENSION, torch.device("cpu"))
    trained, curve = train_exponential(start, stats, options, rounds=12)
    assert np.diff(curve).min() > -1e-9
    estimate, found = estimate_from_family(stats, trained.family, options, 50)
    assert abs(np.corrcoef(found, values)[0, 1]) > 0.99
    assert (estimate.transforms - planted).abs().mean() < 0.02
    assert curve[-1] > float(stats.objective(planted).sum() / stats.counts.sum()) - 0.005


def test_the_average_training_speaker_gets_no_warp():
    random, mixtures, truth = setting()
    values = torch.linspace(0.2, 1.8, 12).double()
    stats = speaker_statistics(random, mixtures, truth.matrices(values), 3000)
    options = FmllrOptions(form="none")
    trained, _ = train_exponential(truth, stats, options, rounds=3)
    found = estimate_from_family(stats, trained.family, options, 50)[1]
    np.testing.assert_allclose(found, values - 1, atol=0.1)


def test_one_speaker_is_enough_to_stay_finite():
    random, mixtures, truth = setting()
    stats = speaker_statistics(random, mixtures, [truth.base], 600)
    start = Exponential.untrained(DIMENSION, torch.device("cpu"))
    trained, _ = train_exponential(start, stats, FmllrOptions(form="diagonal"), rounds=3)
    assert trained.family.matrices.isfinite().all()


def test_linear_vtln_is_least_squares_with_the_variances_kept():
    random = np.random.default_rng(0)
    plain = random_features(random, 5000, 4) @ random_features(random, 4, 4) + 3
    planted = torch.eye(4) + 0.2 * random_features(random, 4, 4)
    warped = plain @ planted.T + 1 + 0.05 * random_features(random, 5000, 4)
    family = estimate_linear_vtln(
        LinearVtlnStats.gather(plain, [warped, plain]), np.array([0.9, 1])
    )
    assert family.neutral == 1
    np.testing.assert_allclose(family.matrices[1], np.eye(4, 5), atol=1e-6)
    matrix = family.matrices[0].float()
    np.testing.assert_allclose(
        matrix[:, :4], planted * (plain.std(0) / warped.std(0))[:, None], atol=0.02
    )
    mapped = plain @ matrix[:, :4].T + matrix[:, 4]
    torch.testing.assert_close(
        torch.std_mean(mapped, 0), torch.std_mean(plain, 0), rtol=1e-4, atol=0
    )


def test_no_transform_is_better_than_one_that_loses():
    random, mixtures, truth = setting()
    shifted, stats = (
        Exponential(truth.generator, 1.5 * truth.base),
        speaker_statistics(random, mixtures, [truth.base], 30),
    )
    estimate, _ = estimate_from_family(stats, shifted.family, FmllrOptions(form="offset"), 50)
    assert estimate.gain == 0 and torch.equal(estimate.transforms[0], truth.base.float())
