import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn

from asrkit.nnet.config import ScheduleConfig
from asrkit.nnet.natural_gradient import Covariance, NaturalGradient
from asrkit.nnet.optimizers import Halving, rate_share


def skewed(count, size=12):
    """Three directions have far more variance than the rest."""
    rotation = torch.linalg.qr(
        torch.randn(size, size, generator=torch.Generator().manual_seed(1))
    ).Q
    return torch.randn(count, size) * torch.tensor([30.0, 10, 5] + [1] * (size - 3)) @ rotation


def test_the_estimate_is_the_covariance_and_whitening_multiplies_by_its_inverse():
    torch.manual_seed(0)
    samples = skewed(20000)
    estimate, expected = Covariance.start(samples, 3), samples.T @ samples / len(samples)
    for _ in range(8):
        estimate = estimate.updated(samples, lambda x: x)
    basis, excess, floor, _ = estimate
    dense = basis.T @ (excess[:, None] * basis) + floor * torch.eye(12)
    torch.testing.assert_close(dense, expected, atol=0.1, rtol=0.01)
    solved = torch.linalg.solve(dense + 4 * dense.trace() / 12 * torch.eye(12), samples.T).T
    solved *= samples.norm() / solved.norm()
    torch.testing.assert_close(estimate.whiten(samples), solved, atol=0.02, rtol=0.01)


def fit(make_optimizer, steps=150):
    torch.manual_seed(0)
    module, truth = nn.Sequential(nn.Linear(40, 5), nn.LayerNorm(5)), torch.randn(40, 5)
    optimizer = make_optimizer(module)
    for _ in range(steps):
        inputs = skewed(200, 40) / 10
        optimizer.zero_grad()
        (loss := nn.functional.cross_entropy(module(inputs), (inputs @ truth).argmax(1))).backward()
        optimizer.step()
    return loss.item(), module


def test_natural_gradient_is_ahead_of_sgd_at_its_best_rate():
    rates = 0.1, 0.3, 1.0, 3.0
    plain = min(fit(lambda m, r=rate: torch.optim.SGD(m.parameters(), r))[0] for rate in rates)
    natural = [fit(lambda m, r=rate: NaturalGradient(m, r)) for rate in rates]
    assert min(loss for loss, _ in natural) < 0.9 * plain
    assert (natural[0][1][1].weight != 1).all()  # what is no linear layer learns too


def test_no_step_of_a_layer_is_longer_than_allowed():
    before, after = (
        fit(lambda m, r=rate: NaturalGradient(m, r, 0.01), 1)[1][0] for rate in (0, 1e3)
    )
    steps = [
        (a - b).flatten() for a, b in zip(after.parameters(), before.parameters(), strict=True)
    ]
    assert torch.cat(steps).norm().item() == pytest.approx(0.01, rel=1e-3)


def test_zero_inputs_and_single_units_leave_the_weights_finite():
    module = nn.Sequential(nn.Linear(1, 1, bias=False), nn.Linear(1, 3))
    optimizer = NaturalGradient(module, 0.1)
    for scale in 0, 0, 1, 0:
        optimizer.zero_grad()
        (scale * module(scale * torch.randn(2, 4, 1))).sum().backward()
        optimizer.step()
    assert all(each.isfinite().all() for each in module.parameters())


def test_halving_starts_when_the_gain_is_small_and_stops_when_there_is_none():
    halving, found = Halving(), []
    for loss in 3.0, 2.5, 2.6, 2.4, 2.399:
        found.append((halving.accepts(loss, False), halving.halvings, halving.has_stopped))
    assert found == [(1, 0, 0), (1, 0, 0), (0, 1, 0), (1, 2, 0), (1, 3, 1)]


@pytest.mark.parametrize("kind", ["cosine", "exponential"])
def test_a_schedule_falls_to_its_final_share(kind):
    shares = [rate_share(ScheduleConfig(kind, 0.1), each) for each in np.linspace(0.05, 1, 20)]
    assert shares[0] > 0.85 and shares[-1] == pytest.approx(0.1) and (np.diff(shares) < 0).all()


def test_replicas_with_unequally_many_samples_keep_one_estimate():
    barrier, offered = threading.Barrier(2, timeout=30), {}

    def estimate(count):
        def share(values):
            offered[count] = values
            barrier.wait()
            mean = (offered[100] + offered[900]) / 2
            barrier.wait()
            return mean

        samples = torch.randn(count, 12, generator=torch.Generator().manual_seed(count))
        return Covariance.start(samples, 4).updated(samples, share).updated(samples, share)

    with ThreadPoolExecutor(2) as pool:
        torch.testing.assert_close(*pool.map(estimate, [100, 900]))
