from itertools import product

import pytest
import torch
from torch import nn

from asrkit.nnet.rbm import Rbm


def states(count):
    return torch.tensor(list(product([0.0, 1.0], repeat=count)))


def log_likelihood(rbm, data):
    """Exactly, over all states of Bernoulli units."""

    def unnormalized(visible):
        return visible @ rbm.visible_bias + nn.functional.softplus(rbm.layer(visible)).sum(1)

    return (unnormalized(data).mean() - unnormalized(states(data.shape[1])).logsumexp(0)).item()


def train(rbm, data, rate, steps):
    optimizer, losses = torch.optim.SGD(rbm.parameters(), rate), []
    for _ in range(steps):
        optimizer.zero_grad()
        (loss := rbm(data)).backward()
        optimizer.step()
        losses.append(loss.item())
    return losses


def test_training_raises_the_exact_likelihood():
    torch.manual_seed(0)
    data = torch.tensor([[1.0, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1]]).repeat(50, 1)
    rbm = Rbm(nn.Linear(6, 4), False, data.mean(0))
    before = log_likelihood(rbm, data)
    train(rbm, data, 0.5, 300)
    assert before < -4 and log_likelihood(rbm, data) > -1.5  # the most is log ½


@pytest.mark.parametrize("is_guarded", [True, False])
def test_the_guard_keeps_gaussian_units_from_exploding(is_guarded, monkeypatch):
    if not is_guarded:
        monkeypatch.setattr("asrkit.nnet.rbm._EXPLODING", torch.inf)
    torch.manual_seed(0)
    data = torch.randn(200, 3) @ torch.randn(3, 20) / 3**0.5
    rbm = Rbm(nn.Linear(20, 100), True, data.mean(0))
    losses = train(rbm, data, 0.5, 200)
    assert (max(losses[-20:]) < 3) == is_guarded == bool(rbm.shrinkings)
