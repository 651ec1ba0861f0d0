"""A linear layer on three spliced frames, with half the multiplications.

This is F(4, 3) of Lavin and Gray, "Fast algorithms for convolutional neural networks", 2016. Six
frames and three taps are each taken as a polynomial. Their values at six points are multiplied,
and four output frames are interpolated from the products. So 6 matrix products do for 12.
"""

from typing import Any

import torch
from torch import Tensor, nn

_OUTPUTS, _INPUTS = 4, 6  # frames of a tile
# For the points 0, ±1, ±2 and infinity.
_OF_FRAMES = torch.tensor(
    [
        [4.0, 0, -5, 0, 1, 0],
        [0, -4, -4, 1, 1, 0],
        [0, 4, -4, -1, 1, 0],
        [0, -2, -1, 2, 1, 0],
        [0, 2, -1, -2, 1, 0],
        [0, 4, 0, -5, 0, 1],
    ]
)
_OF_TAPS = (
    torch.tensor([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]).double()
    / 24
)
_TO_FRAMES = torch.tensor(
    [[1.0, 1, 1, 1, 1, 0], [0, 1, -1, 2, -2, 0], [0, 1, 1, 4, 4, 0], [0, 1, -1, 8, -8, 1]]
)


def three_taps(layer: nn.Linear, values: Tensor) -> Tensor:
    """`layer(splice(values, 3))`, for 32- or 64-bit `values` [batch, frames, size] on the CPU."""
    batch, frames, size = values.shape
    taps = layer.weight.view(-1, 3, size).transpose(0, 1).reshape(3, -1)
    products = _Products.apply(
        (_OF_FRAMES.to(values) @ _Tiles.apply(values).flatten(1)).view(_INPUTS, -1, size),
        (_OF_TAPS.to(values) @ taps).view(_INPUTS, -1, size),
    )
    outputs = _TO_FRAMES.to(values) @ products.flatten(1)
    outputs = outputs.view(_OUTPUTS, batch, -1, layer.out_features)
    outputs = outputs.permute(1, 2, 0, 3).reshape(batch, -1, layer.out_features)
    return (outputs if outputs.shape[1] == frames - 2 else outputs[:, : frames - 2]) + layer.bias


class _Tiles(torch.autograd.Function):
    """[6, batch, tiles, size]. The gradient of torch's own `unfold` takes ten times as long."""

    @staticmethod
    def forward(context: Any, values: Tensor) -> Tensor:
        context.frames = values.shape[1]
        if lacking := (2 - context.frames) % _OUTPUTS:
            values = nn.functional.pad(values, (0, 0, 0, lacking))
        return values.unfold(1, _INPUTS, _OUTPUTS).permute(3, 0, 1, 2).contiguous()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        _, batch, tiles, size = gradient.shape
        by_tile, sums = (
            gradient.permute(1, 2, 0, 3),
            gradient.new_empty(batch, tiles + 1, _OUTPUTS, size),
        )
        sums[:, :-1], sums[:, -1] = by_tile[:, :, :_OUTPUTS], 0
        sums[:, 1:, :2] += by_tile[:, :, _OUTPUTS:]
        return sums.view(batch, -1, size)[:, : context.frames]


class _Products(torch.autograd.Function):
    """Of rows with transposed weights. Unlike `bmm`, it leaves no gradient to be transposed."""

    @staticmethod
    def forward(context: Any, rows: Tensor, weights: Tensor) -> Tensor:
        context.save_for_backward(rows, weights)
        return rows @ weights.transpose(1, 2)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        rows, weights = context.saved_tensors
        return gradient @ weights, gradient.transpose(1, 2) @ rows
