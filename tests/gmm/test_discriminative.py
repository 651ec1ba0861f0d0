from functools import partial

import numpy as np
import pytest
import torch

from asrkit.gmm.config import EbwConfig
from asrkit.gmm.discriminative import update_ebw, update_weights
from asrkit.gmm.statistics import GmmStats
from tests.oracles.full_gaussians import random_full_mixtures
from tests.oracles.gaussians import Entries, random_mixtures

of_all_parts = partial(EbwConfig, covariances=True, weights=True)
SIZES = [2, 1, 3, 2]


def frame_mmi(model, features, entries):
    """The log posterior of the right pdfs, and the numerator's and denominator's statistics."""
    logs = model(features).double().log_softmax(1).numpy()
    weights = (np.eye(len(SIZES))[entries.pdfs] - np.exp(logs)).ravel()
    stats = [GmmStats.zeros_like(model), GmmStats.zeros_like(model)]
    for sign, own in zip((1, -1), stats, strict=True):
        side = Entries(*np.indices(logs.shape).reshape(2, -1), (sign * weights).clip(min=0))
        own.accumulate(model, features, side.posteriors(len(SIZES)))
    return logs[entries.frames, entries.pdfs].sum(), stats


def task(kind, seed):
    random = np.random.default_rng(seed)
    truth = random_full_mixtures(random, SIZES, 3)
    start = (random_full_mixtures if kind == "full" else random_mixtures)(random, SIZES, 3)
    if kind == "pooled":
        start.variances[:] = start.variances[0]
    return start._replace(means=truth.means).model(), *truth.sample(random, 3000)


@pytest.mark.parametrize("kind", ["diagonal", "full", "pooled"])
@pytest.mark.parametrize("seed", range(3))
def test_the_objective_and_the_auxiliary_functions_rise(kind, seed):
    model, *data = task(kind, seed)
    description, curve = model.describe(), []
    for _ in range(6):
        objective, stats = frame_mmi(model, *data)
        model, report = update_ebw(model, *stats, of_all_parts(4, 20, 10))
        assert min(report.gains.values()) > 0
        curve.append(objective)
    assert np.diff(curve).min() > 0 and model.describe() == description


def test_the_update_is_the_textbooks():
    model, *data = task("diagonal", 0)
    _, (ours, theirs) = frame_mmi(model, *data)
    new, report = update_ebw(model, ours, theirs, of_all_parts(3, 400, 10))
    _, means, variances = model.moments()
    inertia = (3 * theirs.occupancies + 400)[:, None]
    counts, firsts, seconds = (ours.moments - theirs.moments).split([1, 3, 3], dim=1)
    mean = (firsts + inertia * means) / (counts + inertia)
    variance = (seconds + inertia * (variances + means**2)) / (counts + inertia) - mean**2
    assert report.floored == 0
    torch.testing.assert_close(new.moments()[1:], (mean, variance), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("kind", ["diagonal", "full"])
def test_steps_that_would_ruin_a_covariance_are_shortened_and_counted(kind):
    model, features, entries = task(kind, 0)
    nothing, (_, (_, theirs)) = GmmStats.zeros_like(model), frame_mmi(model, 5 * features, entries)
    new, report = update_ebw(model, nothing, theirs, of_all_parts(0.1, 0, 0))
    assert report.floored > 0 and new(features).isfinite().all()
    same, _ = update_ebw(model, nothing, nothing, of_all_parts(2, 0, 0))
    torch.testing.assert_close(same(features), model(features), atol=1e-3, rtol=0)


def test_weights_are_the_best_on_a_grid():
    old, ours, theirs = torch.tensor([[0.3, 0.7], [40, 10], [15, 30]], dtype=torch.float64)
    found, _ = update_weights(
        old, torch.zeros(2, dtype=torch.long), ours, theirs, of_all_parts(2, 0, 0)
    )
    grid = torch.linspace(0.001, 0.999, 999, dtype=torch.float64)
    grid = torch.stack([grid, 1 - grid], dim=1)
    best = grid[(grid.log() @ ours - grid @ (theirs / old)).argmax()]
    torch.testing.assert_close(found, best, atol=1e-3, rtol=0)


def test_the_means_can_move_alone():
    model, *data = task("diagonal", 0)
    new, _ = update_ebw(
        model, *frame_mmi(model, *data)[1], EbwConfig(covariances=False, weights=False)
    )
    pairs = zip(new.moments(), model.moments(), strict=True)
    assert [torch.allclose(*pair, rtol=1e-5) for pair in pairs] == [True, False, True]
