"""The layers between a network's normalized input and its logits.

A body maps windows [batch, context + frames + context, inputs] and a stride to the logits
[batch, frames, outputs] of every stride-th frame.
"""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.devices import to_device
from asrkit.features.context import padded_rows
from asrkit.kernels.ragged import offsets_of, ranges, rows_of
from asrkit.nnet.config import NetworkConfig
from asrkit.nnet.winograd import three_taps

_DILATION = 3
_BYPASS = 0.66  # the share of a layer's input that is added to its output
_WINOGRAD_SIZE = 128  # units and frames, below which the copies cost more than they save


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
        values = self._activate(0, self.hidden[0](splice(windows, self._first, 1, skipped)))
        gap = _DILATION // skipped
        for index in range(1, len(self.hidden)):
            new = self._activate(index, _on_three_frames(self.hidden[index], values, gap))
            values = torch.add(new, values[:, gap:-gap], alpha=_BYPASS)
        return self.output(values[:, :: stride // skipped].contiguous())

    def of_utterances(self, features: Tensor, lengths: np.ndarray) -> Tensor:
        """[total frames, inputs] -> [total frames, outputs], with each one's edges repeated.

        They pass as one long window. Each layer drops the frames that straddle two of them, so
        that batch norm sees what it would if each had a window of its own.
        """
        if not len(features):
            return self.output(features.new_zeros((0, self.output.in_features)))
        lengths, device = lengths[lengths > 0], features.device
        rows = to_device(padded_rows(lengths, self.context, self.context), device)
        values = features.index_select(0, rows)[None]
        lengths = lengths + 2 * self.context
        for index, layer in enumerate(self.hidden):
            count, gap = (3, _DILATION) if index else (self._first, 1)
            reach = gap * (count // 2)
            rows = to_device(ranges(offsets_of(lengths)[:-1], lengths - 2 * reach), device)
            lengths = lengths - 2 * reach
            sums = layer(splice(values, count, gap)).index_select(1, rows)
            new = self._activate(index, sums, lengths)
            values = new + _BYPASS * values.index_select(1, rows + reach) if index else new
        return self.output(values[0])

    def _activate(self, index: int, sums: Tensor, lengths: np.ndarray | None = None) -> Tensor:
        """Each window drops units of its own. With `lengths`, each utterance of one window does."""
        values = self.norms[index](sums.flatten(0, 1).relu()).view(sums.shape)
        if not (self.training and self._dropout):
            return values
        count = 1 if lengths is None else len(lengths)
        is_kept = torch.rand_like(values[:, :count]) >= self._dropout
        if lengths is not None:
            is_kept = is_kept.index_select(1, to_device(rows_of(lengths), values.device))
        return values * (is_kept / (1 - self._dropout)).to(values.dtype)


def _on_three_frames(layer: nn.Module, values: Tensor, gap: int) -> Tensor:
    """By the shorter way where the CPU's multiplications are the limit.

    That way is too inexact for 16 bits, and would pass by the hooks of the natural gradient.
    """
    assert isinstance(layer, nn.Linear)
    batch, frames, size = values.shape
    is_large = min(size, batch * frames) >= _WINOGRAD_SIZE
    is_exact = values.dtype in (torch.float32, torch.float64)
    if not (is_large and values.device.type == "cpu" and is_exact) or layer._forward_hooks:
        return layer(splice(values, 3, gap))
    if gap == 1:
        return three_taps(layer, values)
    padded = nn.functional.pad(values, (0, 0, 0, -frames % gap))
    phases = padded.view(batch, -1, gap, size).transpose(1, 2).flatten(0, 1)
    sums = three_taps(layer, phases).view(batch, gap, -1, size)
    return sums.transpose(1, 2).flatten(1, 2)[:, : frames - 2 * gap]


class Stack(nn.Module):
    """Sigmoid, tanh or p-norm layers on spliced frames. Only the first `depth` are in use.

    The p-norm is that of Zhang, Trmal, Povey and Khudanpur, "Improving deep neural network
    acoustic models using generalized maxout networks", 2014, with p = 2.
    """

    def __init__(self, config: NetworkConfig, inputs: int, outputs: int) -> None:
        super().__init__()
        self._kind, self.context, self.depth = config.kind, config.context, config.layers
        self._group = config.group if config.kind == "pnorm" else 1
        self._dropout = config.dropout if config.kind == "sigmoid" else 0.0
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
        values = self.below(self.depth, windows, stride, self._dropout * self.training)
        return self.output(values).view(len(windows), -1, self.output.out_features)

    def below(self, layer: int, windows: Tensor, stride: int, dropout: float = 0.0) -> Tensor:
        """The input [batch × frames, size] of that layer."""
        values = splice(windows, 2 * self.context + 1, 1, stride).flatten(0, 1)
        for index in range(layer):
            values = self._activate(self.hidden[index](values))
            values = nn.functional.dropout(values, dropout) if dropout else values
        return values

    def _activate(self, values: Tensor) -> Tensor:
        if self._kind != "pnorm":
            return values.sigmoid() if self._kind == "sigmoid" else values.tanh()
        squares = values.square().view(len(values), self._group, -1).sum(1) + 1e-10
        return (squares / squares.mean(1, keepdim=True)).sqrt()  # unbounded units need a fixed size
