import numpy as np
import pytest
import torch

from asrkit.transforms.rows import objective, optimise_rows, weighted_scatters
from tests.oracles.gaussians import random_features


@pytest.mark.parametrize("dimension", [1, 2, 3, 4, 7, 12, 16, 41])
@pytest.mark.parametrize("frames", [0, 1, 600])
def test_weighted_scatters_follow_their_definition(dimension, frames):
    random = np.random.default_rng(0)
    values, weights = random_features(random, frames, dimension), random_features(random, frames, 3)
    weights[100:400] = 0  # frames that are passed over
    expected = torch.einsum("tr,ti,tj->rij", weights.double(), values.double(), values.double())
    scatters = weighted_scatters(values, weights)
    assert (scatters.dtype, scatters.shape) == (torch.float64, expected.shape)
    np.testing.assert_allclose(scatters, expected, atol=2e-4)


def random_problem(rows, columns):
    """The starts have determinants of both signs."""
    random = np.random.default_rng(rows)
    points = random.normal(size=(6, rows, 30, columns))
    start, linear = random.normal(size=(2, 6, rows, columns))
    parts = start, random.uniform(10, 40, 6), 10 * linear, points.swapaxes(2, 3) @ points
    return [torch.from_numpy(part) for part in parts]


def definition(transform, count, linear, quadratic):
    rows = zip(transform, linear, quadratic, strict=True)
    volume = torch.det(transform[:, : len(transform)]).abs().log()
    return count * volume + sum(w @ k - w @ g @ w / 2 for w, k, g in rows)


@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (1, 2), (4, 4), (4, 5)])
def test_sweeps_climb_to_a_stationary_point(rows, columns):
    transforms, *problem = random_problem(rows, columns)
    for _ in range(10):
        before = objective(transforms, *problem)
        transforms = optimise_rows(transforms, *problem, 1)
        assert (objective(transforms, *problem) >= before - 1e-8).all()
    transforms = optimise_rows(transforms, *problem, 400).requires_grad_()
    values = torch.stack([definition(*each) for each in zip(transforms, *problem, strict=True)])
    torch.testing.assert_close(objective(transforms, *problem), values)
    assert torch.autograd.grad(values.sum(), transforms)[0].abs().max() < 1e-2


def test_a_single_row_takes_the_better_sign():
    transforms, *problem = random_problem(1, 1)
    before = transforms.clone()
    best = optimise_rows(transforms, *problem, 1)
    assert (objective(best, *problem) > objective(-best, *problem)).all()
    assert torch.equal(transforms, before)
