"""The factorised time-delay network, at a third of the frame rate.

Povey et al. (2018), "Semi-orthogonal low-rank matrix factorization for deep neural networks".
Every layer sees zeros beyond an utterance, in training too, so a chunk needs no context around it.
"""

from copy import copy

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from asrkit.devices import product, to_device
from asrkit.features.batch import pad
from asrkit.nnet.config import FactorizedConfig

SUBSAMPLING = 3
_BYPASS = 0.66
_MOMENTUM = 0.02  # of the batch normalisation's means


class FactorizedTdnn(nn.Module):
    """The hidden layers. Each sees one more frame of theirs on either side."""

    def __init__(self, config: FactorizedConfig) -> None:
        super().__init__()
        self.config = config
        self.bands = _Bands(config)
        self.first = nn.Linear(self.bands.width, config.width)
        self.norm = _normalization(config.width)
        self.layers = nn.ModuleList(_Layer(config) for _ in range(config.layers))

    @property
    def reach(self) -> int:
        """The frames of input that it sees before and after the three of a frame."""
        return SUBSAMPLING * (1 + self.config.layers)

    def forward(self, features: Tensor, lengths: np.ndarray) -> Tensor:
        """[frames, mel bins] -> [a third of the frames, width], with the utterances end to end."""
        counts = -(-lengths // SUBSAMPLING)
        padded = pad(features, lengths)[0]
        padded = functional.pad(padded, (0, 0, SUBSAMPLING, SUBSAMPLING + -lengths.max() % 3))
        is_real = np.arange(counts.max()) < counts[:, None]
        mask = None if is_real.all() else to_device(is_real[:, :, None], features.device)
        hidden = self.embed(padded)
        for layer in self.layers:
            hidden = layer(hidden, mask)
        if mask is None:
            return hidden.flatten(0, 1)
        return hidden.flatten(0, 1).index_select(0, to_device(np.flatnonzero(is_real), mask.device))

    def embed(self, features: Tensor) -> Tensor:
        """The first layer: [batch, 3 (frames + 2), mel bins] -> [batch, frames, width]."""
        inputs = self.bands(features.unfold(1, 3 * SUBSAMPLING, SUBSAMPLING))
        return _activated(self.first(inputs), self.norm)


class RunningTdnn:
    """A trained network on one utterance that is still arriving. No frame is computed twice."""

    def __init__(self, body: FactorizedTdnn) -> None:
        self._body, zeros = body, body.first.weight.new_zeros
        self._features = zeros(SUBSAMPLING, body.config.mel_bins)
        # For each layer, the input before the next one that is due, and those after it.
        self._inputs = [zeros(1, 1, body.config.width) for _ in body.layers]

    def __call__(self, features: Tensor) -> Tensor:
        """More [frames, mel bins] -> the frames [frames, width] that now have all their context."""
        return self._take(features, is_last=False)

    def ending(self, features: Tensor) -> Tensor:
        """All the other frames, if the utterance were to end with these. It stays as it is."""
        ended = copy(self)
        ended._inputs = list(self._inputs)
        return ended._take(features, is_last=True)

    def _take(self, features: Tensor, is_last: bool) -> Tensor:
        features = torch.cat([self._features, features])
        if is_last:
            features = functional.pad(features, (0, 0, 0, SUBSAMPLING + -len(features) % 3))
        count = max(len(features) // SUBSAMPLING - 2, 0)
        self._features = features[SUBSAMPLING * count :]
        hidden = self._body.embed(features[None]) if count else self._inputs[0][:, :0]
        for number, layer in enumerate(self._body.layers):
            hidden = torch.cat([self._inputs[number], hidden], 1)
            self._inputs[number] = hidden[:, -2:]
            hidden = layer(hidden, None)[:, 1 : None if is_last else -1]
        return hidden[0]


class _Bands(nn.Module):
    """Convolutions along frequency, which find a formant wherever a speaker has it."""

    def __init__(self, config: FactorizedConfig) -> None:
        super().__init__()
        bands = -(-config.mel_bins // 4)
        channels = 2 * max(config.width // (2 * bands), 1)
        self.fine = nn.Conv2d(3 * SUBSAMPLING, channels // 2, (1, 5), padding=(0, 2))
        self.coarse = nn.Conv2d(channels // 2, channels, (1, 5), (1, 2), (0, 2))
        self.norm = _normalization(bands * channels)
        self.width = bands * channels

    def forward(self, patches: Tensor) -> Tensor:
        """[batch, frames, mel bins, neighbouring frames] -> [batch, frames, `width`]."""
        fine = self.fine(patches.contiguous().permute(0, 3, 1, 2))
        pooled = functional.max_pool2d(fine, (1, 2), ceil_mode=True).relu()
        return _activated(self.coarse(pooled).permute(0, 2, 3, 1).flatten(2), self.norm)


class _Layer(nn.Module):
    """A convolution over three frames, as two over two with a bottleneck between them."""

    def __init__(self, config: FactorizedConfig) -> None:
        super().__init__()
        self._dropout = config.dropout
        self.down = SemiOrthogonal(config.width, config.bottleneck, frames=2)
        self.up = nn.Linear(2 * config.bottleneck, config.width)
        self.norm = _normalization(config.width)

    def forward(self, hidden: Tensor, mask: Tensor | None) -> Tensor:
        """[batch, frames, width] -> the same. `mask` hides the padding."""
        earlier, own = self.down(hidden).unflatten(2, (-1, 2)).unbind(3)
        narrow = own + functional.pad(earlier[:, :-1], (0, 0, 1, 0))
        narrow = narrow if mask is None else narrow * mask
        both = torch.cat([narrow, functional.pad(narrow[:, 1:], (0, 0, 0, 1))], 2)
        added = _activated(self.up(both), self.norm)
        if self.training and self._dropout:  # each utterance scales each unit by a random factor
            factors = added.new_empty(len(added), 1, added.shape[2])
            added = added * factors.uniform_(1 - 2 * self._dropout, 1 + 2 * self._dropout)
        return added.add(hidden, alpha=_BYPASS)


class FactorizedOutput(nn.Module):
    """A score for each pdf, through a bottleneck."""

    def __init__(self, config: FactorizedConfig, num_pdfs: int) -> None:
        super().__init__()
        self.narrow = nn.Sequential(
            SemiOrthogonal(config.width, config.output_bottleneck),
            _normalization(config.output_bottleneck),
        )
        self.last = nn.Linear(config.output_bottleneck, num_pdfs)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def forward(self, hidden: Tensor) -> Tensor:
        return self.last(self.narrow(hidden))


class SemiOrthogonal(nn.Linear):
    """A projection of some frames, whose rows `constrain` keeps orthogonal and of one length.

    It gives each frame's part of each output apart, for the caller to shift and add.
    """

    def __init__(self, inputs: int, outputs: int, frames: int = 1) -> None:
        super().__init__(inputs, frames * outputs, bias=False)
        self._outputs = outputs

    @torch.no_grad()
    def constrain(self) -> None:
        """A step of Newton's method towards M Mᵀ = α² I, for the α that changes M least."""
        matrix = self.weight.view(self._outputs, -1)
        square = product(matrix, matrix.T)
        trace, energy = square.diagonal().sum(), square.square().sum()
        # It is 1 at the goal. Far from there, a whole step could diverge.
        distance = energy * len(square) / (trace * trace)
        step = 0.5 / (1.0 + (distance > 1.02) + 2.0 * (distance > 1.1))
        matrix -= step * (product(square, matrix) * (trace / energy) - matrix)


def _normalization(width: int) -> nn.BatchNorm1d:
    return nn.BatchNorm1d(width, eps=1e-3, momentum=_MOMENTUM, affine=False)


def _activated(values: Tensor, norm: nn.BatchNorm1d) -> Tensor:
    return norm(values.flatten(0, 1).relu()).view_as(values)
