import numpy as np
import pytest
import torch

from asrkit.gmm.statistics import frame_targets
from asrkit.transforms.fmllr import FORMS, FmllrOptions, FmllrStats, estimate_fmllr
from asrkit.transforms.projecting import (
    estimate_projecting,
    improve_projections,
    projecting_objective,
    speaker_covariances,
)
from tests.oracles.gaussians import random_features, random_mixtures
from tests.transforms.planted import undone

KEPT, INPUTS = 3, 6
OPTIONS, SHARED = FmllrOptions(form="projecting"), torch.eye(KEPT, INPUTS + 1)


def hidden_speech(frames, copied=False):
    random = np.random.default_rng(0)
    mixtures = random_mixtures(random, [1] * 15, KEPT, spread=3)
    useful, entries = mixtures.sample(random, frames)
    planted = torch.eye(INPUTS, INPUTS + 1) + 0.2 * random_features(random, INPUTS, INPUTS + 1)
    inputs = undone(planted, torch.cat([useful, 3 * random_features(random, frames, 3)], dim=1))
    if copied:
        inputs[:, -1] = inputs[:, 0]
    targets = frame_targets(mixtures.model(), useful, entries.posteriors(15))
    sizes = np.array([frames])
    covariances = speaker_covariances(inputs, targets[:, 0], sizes)
    return FmllrStats.gather(inputs, targets, sizes), covariances, planted, inputs, targets


def test_the_planted_projection_is_recovered():
    stats, covariances, planted, inputs, _ = hidden_speech(20000)
    np.testing.assert_allclose(covariances[0], np.cov(inputs.T, bias=True), rtol=1e-3, atol=1e-3)
    estimate = estimate_projecting(stats, covariances, SHARED, OPTIONS)
    assert FORMS[estimate.forms[0]] == "projecting"
    np.testing.assert_allclose(estimate.transforms[0], planted[:KEPT], atol=0.04)


def test_steps_never_lose_and_end_where_the_gradient_vanishes():
    stats, covariances, *_ = hidden_speech(2000)
    roots, found, curve = torch.linalg.cholesky(covariances), SHARED[None].double(), []
    for _ in range(25):
        found = improve_projections(stats, roots, found)
        curve.append(float(projecting_objective(stats, roots, found)))
    assert np.diff(curve).min() > -1e-3
    matrix = found[0].requires_grad_()
    spread = torch.logdet(matrix[:, :-1] @ covariances[0] @ matrix[:, :-1].T)
    curved = torch.einsum("ij,ijk,ik->", matrix, stats.quadratic[0], matrix)
    value = 1000 * spread + (matrix * stats.linear[0]).sum() - curved / 2
    assert value.item() == pytest.approx(curve[-1])
    assert torch.autograd.grad(value, matrix)[0].abs().max() / 2000 < 1e-3


@pytest.mark.parametrize(("frames", "copied"), [(2000, False), (8000, True)])
def test_little_or_singular_speech_gets_square_fmllr(frames, copied):
    stats, covariances, _, inputs, targets = hidden_speech(frames, copied)
    estimate = estimate_projecting(stats, covariances, SHARED, OPTIONS)
    narrow = FmllrStats.gather(inputs[:, :KEPT], targets, np.array([frames]))
    square = estimate_fmllr(narrow, FmllrOptions()).transforms[0]
    assert FORMS[estimate.forms[0]] == "full"
    torch.testing.assert_close(estimate.transforms[0][:, [0, 1, 2, -1]], square)
    assert not estimate.transforms[0][:, KEPT:-1].any()
