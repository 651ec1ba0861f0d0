"""A hybrid acoustic model: posteriors of pdfs, which over their priors stand for likelihoods."""

import math
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.devices import to_device
from asrkit.kernels.ragged import offsets_of, rows_of
from asrkit.nnet.bodies import Stack, Tdnn
from asrkit.nnet.config import NetworkConfig
from asrkit.nnet.own_body import OwnBody

_SUBCLASS_POWER = 0.25  # a pdf's share of them goes with its frames to this power
_LEAST_POSTERIOR = 1e-30


class Network(nn.Module):
    """A pdf's posterior is the sum of those of its `sizes[pdf]` outputs, or sub-classes."""

    mean: Tensor
    scale: Tensor
    log_priors: Tensor
    owners: Tensor  # [outputs]
    outputs_of: Tensor  # [pdfs, the most of one], padded with -1

    def __init__(self, config: NetworkConfig, inputs: int, sizes: np.ndarray) -> None:
        super().__init__()
        self.config, self.sizes = config, sizes
        body = {"tdnn": Tdnn, "module": OwnBody}.get(config.kind, Stack)
        self.body = body(config, inputs, int(sizes.sum()))
        self.context = cast(int, self.body.context)
        self.register_buffer("mean", torch.zeros(inputs))
        self.register_buffer("scale", torch.ones(inputs))
        self.register_buffer("log_priors", torch.zeros(len(sizes)))
        self.register_buffer("owners", torch.from_numpy(rows_of(sizes)), persistent=False)
        places = np.arange(sizes.max())
        outputs = np.where(places < sizes[:, None], offsets_of(sizes)[:-1, None] + places, -1)
        self.register_buffer("outputs_of", torch.from_numpy(outputs), persistent=False)

    @property
    def num_pdfs(self) -> int:
        return len(self.sizes)

    @property
    def num_parameters(self) -> int:
        return sum(each.numel() for each in self.parameters())

    @property
    def device(self) -> torch.device:
        return self.mean.device

    def describe(self) -> str:
        config = self.config
        shape = f"{config.kind} network, {config.layers} layers of {config.width}"
        if config.module is not None:
            shape = f'the module "{config.module}"'
        return (
            f"{shape} on ±{self.context} frames of {config.input} features, "
            f"{self.num_pdfs} pdfs, {self.num_parameters} parameters"
        )

    def normalized(self, windows: Tensor) -> Tensor:
        return (windows - self.mean) * self.scale

    def forward(self, windows: Tensor, stride: int = 1, pdfs: Tensor | None = None) -> Tensor:
        """Log posteriors [batch, frames, pdfs] of every stride-th frame, in float32 or wider.

        `windows` are [batch, context + frames + context, inputs]. With `pdfs` [batch, frames],
        only theirs are computed, and the result has that shape.
        """
        logits = self.body(self.normalized(windows), stride)
        logits = logits.to(torch.promote_types(logits.dtype, torch.float32))
        if pdfs is not None:
            return self._of_pdfs(logits.log_softmax(2).flatten(0, 1), pdfs.flatten()).view_as(pdfs)
        if len(self.owners) == self.num_pdfs:
            return logits.log_softmax(2)
        shares = logits.softmax(2).flatten(0, 1)
        sums = shares.new_full((len(shares), self.num_pdfs), _LEAST_POSTERIOR)
        sums.scatter_add_(1, self.owners.expand_as(shares), shares)
        return sums.log().view(*logits.shape[:2], -1)

    def _of_pdfs(self, log_shares: Tensor, pdfs: Tensor) -> Tensor:
        outputs = self.outputs_of.index_select(0, pdfs)
        own = log_shares.gather(1, outputs.clamp(min=0))
        return own.masked_fill(outputs < 0, -math.inf).logsumexp(1)

    def windows(self, features: Tensor, utterances: np.ndarray, spans: np.ndarray) -> Tensor:
        """For `spans` [batch, 2] of frames, which lie in `utterances` [batch, 2].

        An utterance's edges are repeated, and short spans run on to the length of the longest.
        """
        steps = np.arange(-self.context, np.diff(spans).max() + self.context)
        frames = (spans[:, :1] + steps).clip(utterances[:, :1], utterances[:, 1:] - 1)
        rows = features.index_select(0, to_device(frames.ravel(), features.device))
        return rows.view(*frames.shape, -1)


def share_subclasses(frames: np.ndarray, total: int) -> np.ndarray:
    """How many each pdf gets, from its frames. They add up to `total`, if that is more."""
    shares = np.cumsum(np.append(0, (frames + 1.0) ** _SUBCLASS_POWER))
    spare = max(total - len(frames), 0)
    return 1 + np.diff(np.rint(spare * shares / shares[-1]).astype(np.int64))
