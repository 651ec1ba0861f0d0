"""Restricted Boltzmann machines, whose weights give a sigmoid network its start.

Hinton, "A practical guide to training restricted Boltzmann machines", 2010.
"""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor, nn

from asrkit.ranks.world import mean_of_ranks

_EXPLODING = 2.0  # the variance of the reconstruction over that of the data
_SLOWING, _RECOVERY = 0.5, 1.02  # of the learning rate, at such a step and at any other


class Rbm(nn.Module):
    """Trains `layer` in place. Its visible units are Bernoulli, or Gaussian with variance 1.

    Attributes:
        caution: The factor on the learning rate, which is below 1 after the weights were shrunk.
        shrinkings: How often they were.
    """

    caution: Tensor
    shrinkings: Tensor

    def __init__(self, layer: nn.Linear, is_gaussian: bool, visible_means: Tensor) -> None:
        super().__init__()
        self.layer, self._is_gaussian = layer, is_gaussian
        biases = visible_means if is_gaussian else visible_means.logit(1e-4)
        self.visible_bias = nn.Parameter(biases.clone())
        self.register_buffer("caution", biases.new_ones(()))
        self.register_buffer("shrinkings", biases.new_zeros(()))

    def forward(self, visible: Tensor) -> Tensor:
        """The mean squared error of reconstructing [frames, units], with the gradient of CD-1."""
        # In float32, as the gradient is a small difference of large products.
        with torch.no_grad(), _unmixed(visible):
            visible = visible.float()
            hidden = self.layer(visible).sigmoid_()
            again = self._reconstruct((torch.rand_like(hidden) < hidden).to(hidden.dtype))
            if self._is_gaussian:
                self._guard(visible, again)
            hidden_again = self.layer(again).sigmoid_()
            products = hidden_again.T @ again - hidden.T @ visible
        slopes = (
            (self.layer.weight * products).sum()
            + (self.layer.bias * (hidden_again - hidden).sum(0)).sum()
            + (self.visible_bias * (again - visible).sum(0)).sum()
        ) * (self.caution / len(visible))
        return (again - visible).square().mean() + (slopes - slopes.detach())

    def _reconstruct(self, hidden: Tensor) -> Tensor:
        means = torch.addmm(self.visible_bias, hidden, self.layer.weight)
        return means if self._is_gaussian else means.sigmoid_()

    def _guard(self, visible: Tensor, again: Tensor) -> None:
        """Gaussian units have no bound, so that large weights feed on themselves."""
        ratio = mean_of_ranks(again.var() / (visible.var() + 1e-10))
        is_exploding = ratio > _EXPLODING
        factor = torch.where(is_exploding, ratio.rsqrt(), 1.0)
        for values in *self.parameters(), again:
            values.mul_(factor)
        self.caution.mul_(torch.where(is_exploding, _SLOWING, _RECOVERY)).clamp_(max=1.0)
        self.shrinkings.add_(is_exploding)


def _unmixed(values: Tensor) -> AbstractContextManager[object]:
    kind = values.device.type
    return torch.autocast(kind, enabled=False) if kind in ("cpu", "cuda") else nullcontext()
