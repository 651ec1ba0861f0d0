"""Features of a frame's neighbors: deltas and splicing.

Past an utterance's ends, its first or last frame is repeated. Deltas follow Furui (1986),
"Speaker-independent isolated word recognition using dynamic features of speech spectrum".
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.devices import to_device
from asrkit.errors import require
from asrkit.kernels.ragged import group_rows, offsets_of, ranges

# Input values in one block: what a core's cache holds, and enough to keep an accelerator busy.
_CPU_BLOCK = 1 << 16
_ACCELERATOR_BLOCK = 1 << 25


class Deltas(nn.Module):
    """Appends time derivatives up to `order`, each a regression over ±`window` frames.

    As in Kaldi, every order is one filter over the input, whose edges are repeated just once.
    """

    def __init__(self, order: int = 2, window: int = 2) -> None:
        super().__init__()
        require(order >= 0, f"The order of deltas is {order}, but must be 0 or more.")
        require(window >= 1, f"The window of deltas is {window}, but must be 1 or more.")
        self.order, self.window = order, window
        self.reach = order * window, order * window  # frames before and after

    def output_dimension(self, input_dimension: int) -> int:
        return input_dimension * (self.order + 1)

    def forward(self, features: Tensor, lengths: np.ndarray) -> Tensor:
        """[total frames, dimension] -> [total frames, dimension * (order + 1)]."""
        output = features.new_empty((len(features), self.output_dimension(features.shape[1])))
        reach = self.order * self.window
        for frames, padded, starts in _padded_blocks(features, lengths, reach, reach):
            _copy_rows(self._derivatives(padded), starts, output[frames])
        return output

    def _derivatives(self, padded: Tensor) -> Tensor:
        """Every order side by side, for the rows that have their whole context."""
        orders = [padded]
        for _ in range(self.order):
            slopes = self._slopes(orders[-1])
            orders = [lower[self.window : -self.window] for lower in orders] + [slopes]
        return torch.cat(orders, dim=1)

    def _slopes(self, rows: Tensor) -> Tensor:
        """Σ k x[t + k] / Σ k² over the window, which leaves `window` fewer rows at each end."""
        count, window = len(rows) - 2 * self.window, self.window

        def difference(step: int) -> Tensor:
            return rows.narrow(0, window + step, count) - rows.narrow(0, window - step, count)

        slopes = difference(1)
        for step in range(2, window + 1):
            slopes.add_(difference(step), alpha=step)
        return slopes.mul_(3 / (window * (window + 1) * (2 * window + 1)))


class Splice(nn.Module):
    """Joins each frame with `left` frames before it and `right` after it, earliest first."""

    def __init__(self, left: int, right: int) -> None:
        super().__init__()
        require(
            left >= 0 and right >= 0,
            f"Splicing takes {left} frames on the left and {right} on the right, "
            "but each must be 0 or more.",
        )
        self.left, self.right = self.reach = left, right

    def output_dimension(self, input_dimension: int) -> int:
        return input_dimension * (self.left + 1 + self.right)

    def forward(self, features: Tensor, lengths: np.ndarray) -> Tensor:
        """[total frames, dimension] -> [total frames, dimension * (left + 1 + right)]."""
        dimension = features.shape[1]
        width = self.output_dimension(dimension)
        output = features.new_empty((len(features), width))
        for frames, padded, starts in _padded_blocks(features, lengths, self.left, self.right):
            # A frame's context is one run of memory, so splicing it is one copy.
            _copy_rows(padded.flatten().unfold(0, width, dimension), starts, output[frames])
        return output


def _padded_blocks(
    features: Tensor, lengths: np.ndarray, left: int, right: int
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Runs of whole utterances, with each one's first and last frame repeated.

    Yields the run's place in `features`, its padded rows, and the row at which each frame's
    context starts.
    """
    if lengths.sum() != len(features):
        raise ValueError(f"The lengths add up to {lengths.sum()}, not to {len(features)} frames.")
    lengths, device = lengths[lengths > 0], features.device
    offsets = offsets_of(lengths)
    budget = _CPU_BLOCK if device.type == "cpu" else _ACCELERATOR_BLOCK
    for group in group_rows(lengths, budget // features.shape[1]):
        frames = slice(int(offsets[group.start]), int(offsets[group.stop]))
        rows = to_device(padded_rows(lengths[group], left, right), device)
        starts = ranges(offsets_of(lengths[group] + left + right)[:-1], lengths[group])
        yield frames, features[frames].index_select(0, rows), to_device(starts, device)


def padded_rows(lengths: np.ndarray, left: int, right: int) -> np.ndarray:
    """The rows of utterances with their edges repeated: [2, 1], 1, 1 -> [0, 0, 1, 1, 2, 2, 2]."""
    offsets, padded = offsets_of(lengths), lengths + left + right
    firsts, lasts = np.repeat(offsets[:-1], padded), np.repeat(offsets[1:] - 1, padded)
    return np.minimum(np.maximum(ranges(offsets[:-1] - left, padded), firsts), lasts)


def _copy_rows(source: Tensor, rows: Tensor, destination: Tensor) -> None:
    if source.requires_grad:  # autograd cannot follow `out=`
        destination.copy_(source.index_select(0, rows))
    else:
        torch.index_select(source, 0, rows, out=destination)
