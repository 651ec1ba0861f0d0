"""The network that is trained on an encoder: from its embeddings to the posteriors of pdfs."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.rnn import pad_sequence

from asrkit.devices import to_device
from asrkit.encoder.config import HeadConfig
from asrkit.encoder.pretrained import FRAMES_AN_EMBEDDING
from asrkit.kernels.ragged import ranges


class Head(nn.Module):
    """A linear mix of the encoder's layers, a few blocks, and two frames for each embedding.

    Attributes:
        mean, scale: They standardise each column of the embeddings.
    """

    mean: Tensor
    scale: Tensor
    log_priors: Tensor

    def __init__(self, config: HeadConfig, inputs: int, num_pdfs: int) -> None:
        super().__init__()
        self.config, self.num_pdfs = config, num_pdfs
        self.register_buffer("mean", torch.zeros(inputs))
        self.register_buffer("scale", torch.ones(inputs))
        self.register_buffer("log_priors", torch.full((num_pdfs,), -np.log(num_pdfs)))
        self.mix = nn.Linear(inputs, config.width)
        self.blocks = nn.ModuleList(_Block(config) for _ in range(config.blocks))
        self.norm = nn.LayerNorm(config.width)
        self.split = nn.Linear(config.width, FRAMES_AN_EMBEDDING * config.bottleneck)
        self.output = nn.Linear(config.bottleneck, num_pdfs)

    def forward(self, embeddings: Sequence[Tensor], frames: np.ndarray) -> Tensor:
        """Embeddings [embeddings, inputs] of each utterance -> log posteriors [frames, pdfs].

        `frames` are those to score, counted through the batch with two for each embedding.
        """
        hidden = self.hidden(embeddings)
        return self.log_posteriors(hidden.index_select(0, to_device(frames, hidden.device)))

    def hidden(self, embeddings: Sequence[Tensor]) -> Tensor:
        """The inputs [frames, bottleneck] of the output layer, for the utterances end to end."""
        lengths = np.array(list(map(len, embeddings)))
        padded = pad_sequence(list(embeddings), batch_first=True).to(self.mean.dtype)
        is_real = np.arange(padded.shape[1]) < lengths[:, None]
        mask = None if is_real.all() else to_device(is_real[:, :, None], padded.device)
        if self.training:  # each utterance goes without some of the columns
            kept = functional.dropout(self.scale.expand(len(padded), 1, -1), self.config.dropout)
            hidden = self.mix((padded - self.mean) * kept)
        else:
            hidden = self.mix((padded - self.mean) * self.scale)
        for block in self.blocks:
            hidden = block(hidden, mask)
        hidden = hidden.flatten(0, 1)
        if mask is not None:
            rows = ranges(padded.shape[1] * np.arange(len(lengths)), lengths)
            hidden = hidden.index_select(0, to_device(rows, hidden.device))
        return self.split(self.norm(hidden)).view(-1, self.config.bottleneck)

    def log_posteriors(self, hidden: Tensor) -> Tensor:
        logits = self.output(hidden)
        return logits.to(self.mean.dtype).log_softmax(1)


class _Block(nn.Module):
    """The block of Liu et al. (2022), "A ConvNet for the 2020s", along time."""

    def __init__(self, config: HeadConfig) -> None:
        super().__init__()
        width, context = config.width, config.context
        self.time = nn.Conv2d(
            width, width, (1, 2 * context + 1), padding=(0, context), groups=width
        )
        self.norm = nn.LayerNorm(width)
        self.up, self.down = nn.Linear(width, 2 * width), nn.Linear(2 * width, width)
        self.dropout = nn.Dropout(config.dropout)

    def forward(self, hidden: Tensor, mask: Tensor | None) -> Tensor:
        """[batch, embeddings, width] -> the same. `mask` hides the padding."""
        seen = hidden if mask is None else hidden * mask
        # As an image with its channels last, which needs no copy and has the fastest kernels.
        mixed = self.time(seen[:, None].permute(0, 3, 1, 2)).permute(0, 2, 3, 1)[:, 0]
        return hidden + self.dropout(self.down(functional.gelu(self.up(self.norm(mixed)))))
