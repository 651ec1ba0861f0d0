"""The public TDNN, for batches that are padded."""

from numbers import Real

import numpy as np
from torch import Tensor, nn

from asrkit.errors import require
from asrkit.features.padded import Lengths, apply_packed
from asrkit.nnet.bodies import Tdnn
from asrkit.nnet.config import NetworkConfig
from asrkit.public import check_counts, checked_input, public_as


@public_as("Tdnn")
class PaddedTdnn(nn.Module):
    """A time-delay network of ReLU layers with batch norm and bypass connections.

    The first layer sees ±`context` frames, and each later one 3 more on either side. Past an
    utterance's ends, its first or last frame is repeated. In training, each utterance goes without
    a share `dropout` of the units.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        *,
        layers: int = NetworkConfig.layers,
        width: int = NetworkConfig.width,
        context: int = NetworkConfig.context,
        dropout: float = NetworkConfig.dropout,
    ) -> None:
        super().__init__()
        check_counts(1, inputs=inputs, outputs=outputs, layers=layers, width=width)
        check_counts(0, context=context)
        require(
            isinstance(dropout, Real) and 0 <= dropout < 1,
            f"dropout is {dropout!r}, but must be 0 or more, and less than 1.",
        )
        config = NetworkConfig(layers=layers, width=width, context=context, dropout=dropout)
        self.body, self._inputs = Tdnn(config, inputs, outputs), inputs

    @property
    def total_context(self) -> int:
        """The frames on either side that an output depends on."""
        return self.body.context

    def forward(self, features: Tensor, frames: Lengths = None) -> tuple[Tensor, Tensor]:
        """[batch, frames, inputs] -> logits [batch, frames, outputs], and the frames."""
        like = self.body.output.weight
        features = checked_input("features", features, "batch", "frames", self._inputs, like=like)
        return apply_packed(self._logits, features, frames)

    def _logits(self, packed: Tensor, lengths: np.ndarray) -> Tensor:
        require(
            len(packed) != 1 or not self.training,
            "batch norm cannot be trained on a batch of one frame. Give more, or call .eval().",
        )
        return self.body.of_utterances(packed, lengths)
