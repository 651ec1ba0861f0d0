import pytest
import torch
from torch import nn

from asrkit.nnet import state
from asrkit.nnet.config import OptimizerConfig
from asrkit.nnet.muon import orthogonalized
from asrkit.nnet.optimizers import make_optimizer


@pytest.mark.parametrize("shape", [(12, 40), (40, 12)])
def test_it_keeps_the_singular_vectors_and_levels_the_values(shape):
    torch.manual_seed(0)
    left, _, right = torch.linalg.svd(torch.randn(3, *shape), full_matrices=False)
    found = left.mT @ orthogonalized(left * torch.logspace(2, 0.5, 12) @ right) @ right.mT
    values = found.diagonal(dim1=1, dim2=2)
    torch.testing.assert_close(found, values.diag_embed(), atol=1e-3, rtol=0)
    assert 0.6 < values.min() <= values.max() < 1.3
    assert not orthogonalized(torch.zeros(1, *shape)).any()


def trained(name, steps, saved_at=None, slow=False):
    """The loss and the layer of a regression whose inputs are far from independent."""
    torch.manual_seed(0)
    inputs = torch.randn(200, 20) * torch.logspace(0, -1.5, 20) @ torch.randn(20, 20)
    wanted, layer = inputs @ torch.randn(20, 20) / 4, nn.Linear(20, 20)
    setting = layer, OptimizerConfig(name, 0.1), lambda x: x, {layer.weight: 0.5} if slow else {}
    optimizer = make_optimizer(*setting)
    for step in range(steps):
        if step == saved_at:
            arrays, optimizer = state.optimizer_arrays(optimizer, ""), make_optimizer(*setting)
            state.load_optimizer_arrays(optimizer, arrays, "")
        for group in optimizer.param_groups:
            group["lr"] = 0.1 * (1 - step / steps)
        optimizer.zero_grad()
        (loss := nn.functional.mse_loss(layer(inputs), wanted)).backward()
        optimizer.step()
    return float(loss.detach()), layer


def test_it_learns_weak_directions_sooner_than_adam():
    assert trained("muon", 100)[0] < 0.5 * trained("adamw", 100)[0]


def test_it_goes_on_from_a_checkpoint_as_if_unbroken():
    whole, resumed = trained("muon", 8)[1], trained("muon", 8, saved_at=4)[1]
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)


def test_pretrained_layers_are_left_to_adam():
    layers = (trained(name, 5, slow=True)[1].state_dict() for name in ("muon", "adamw"))
    torch.testing.assert_close(*layers, atol=0, rtol=0)
