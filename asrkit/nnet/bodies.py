"""The layers between a network's normalized input and its logits.

A body maps windows [batch, context + frames + context, inputs] and a stride to the logits
[batch, frames, outputs] of every stride-th frame.
"""

from itertools import pairwise

import torch
from torch import Tensor, nn

from asrkit.nnet.config import NetworkConfig

_DILATION = 3
_BYPASS = 0.66  # the share of a layer's input that is added to its output


def splice(windows: Tensor, count: int, dilation: int = 1, stride: int = 1) -> Tensor:
    """Join `count` frames that are `dilation` apart."""
    frames = windows.shape[1] - dilation * (count - 1)
    starts = range(0, count * dilation, dilation)
    return torch.cat([windows[:, start : start + frames : stride] for start in starts], dim=2)


class Tdnn(nn.Module):
    """Peddinti, Povey and Khudanpur, "A time delay neural network architecture...", 2015.

    All layers but the first look three frames back and ahead. So with a stride of three, two
    thirds of every layer are never computed.
    """

    def __init__(self, config: NetworkConfig, inputs: int, outputs: int) -> None:
        super().__init__()
        self._first, self._dropout, width = 2 * config.context + 1, config.dropout, config.width
        self.context = config.context + _DILATION * (config.layers - 1)
        sizes = [self._first * inputs] + [3 * width] * (config.layers - 1)
        self.hidden = nn.ModuleList(nn.Linear(size, width) for size in sizes)
        self.norms = nn.ModuleList(nn.BatchNorm1d(width) for _ in sizes)
        self.output = nn.Linear(width, outputs)

    def forward(self, windows: Tensor, stride: int) -> Tensor:
        skipped = _DILATION if stride % _DILATION == 0 else 1
        values, gap = self._layer(0, splice(windows, self._first, 1, skipped)), _DILATION // skipped
        for index in range(1, len(self.hidden)):
            new = self._layer(index, splice(values, 3, gap))
            values = torch.add(new, values[:, gap:-gap], alpha=_BYPASS)
        return self.output(values[:, :: stride // skipped].contiguous())

    def _layer(self, index: int, inputs: Tensor) -> Tensor:
        values = self.norms[index](self.hidden[index](inputs.flatten(0, 1)).relu_())
        values = values.view(*inputs.shape[:2], -1)
        if not (self.training and self._dropout):
            return values
        is_kept = torch.rand_like(values[:, :1]) >= self._dropout
        return values * (is_kept / (1 - self._dropout)).to(values.dtype)


class Stack(nn.Module):
    """Sigmoid, tanh or p-norm layers on spliced frames. Only the first `depth` are in use.

    The p-norm is that of Zhang, Trmal, Povey and Khudanpur, "Improving deep neural network
    acoustic models using generalized maxout networks", 2014, with p = 2.
    """

    def __init__(self, config: NetworkConfig, inputs: int, outputs: int) -> None:
        super().__init__()
        self._kind, self.context, self.depth = config.kind, config.context, config.layers
        self._group = config.group if config.kind == "pnorm" else 1
        sizes = [(2 * config.context + 1) * inputs] + [config.width] * config.layers
        self.hidden = nn.ModuleList(nn.Linear(a, self._group * b) for a, b in pairwise(sizes))
        self.output = nn.Linear(config.width, outputs)
        for layer in self.hidden:
            assert isinstance(layer, nn.Linear)
            gain = 3.0 if config.kind == "sigmoid" else 1.0  # which has a quarter of the slope
            nn.init.normal_(layer.weight, std=gain * layer.in_features**-0.5)
        self.reset_output()

    @torch.no_grad()
    def reset_output(self) -> None:
        """Not to zero, or a pdf's sub-classes would stay alike. It draws on the host."""
        weight = self.output.weight
        noise = 0.1 * weight.shape[1] ** -0.5 * torch.randn(weight.shape)
        weight.copy_(noise.to(weight.device))

    def forward(self, windows: Tensor, stride: int) -> Tensor:
        values = self.below(self.depth, windows, stride)
        return self.output(values).view(len(windows), -1, self.output.out_features)

    def below(self, layer: int, windows: Tensor, stride: int) -> Tensor:
        """The input [batch × frames, size] of that layer."""
        values = splice(windows, 2 * self.context + 1, 1, stride).flatten(0, 1)
        for index in range(layer):
            values = self._activate(self.hidden[index](values))
        return values

    def _activate(self, values: Tensor) -> Tensor:
        if self._kind != "pnorm":
            return values.sigmoid() if self._kind == "sigmoid" else values.tanh()
        squares = values.square().view(len(values), self._group, -1).sum(1) + 1e-10
        return (squares / squares.mean(1, keepdim=True)).sqrt()  # unbounded units need a fixed size
