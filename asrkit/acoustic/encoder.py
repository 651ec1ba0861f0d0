"""Systems that score with a head on a pretrained encoder, in one pass and without a GMM."""

from dataclasses import asdict, dataclass
from pathlib import PurePath
from typing import Any

import numpy as np
import torch
from torch import Tensor

from asrkit.acoustic.interface import AcousticModel
from asrkit.devices import to_device
from asrkit.encoder.config import HeadConfig
from asrkit.encoder.head import Head
from asrkit.encoder.pretrained import Encoder, EncoderIdentity, Window, windows
from asrkit.errors import AsrkitError
from asrkit.features.batch import Batch
from asrkit.features.config import SAMPLES
from asrkit.features.front_end import FrontEnd
from asrkit.io.stored import Arrays, Fields
from asrkit.kernels.parallel import ordered_map
from asrkit.nnet.state import load_module_arrays, module_arrays
from asrkit.seam import ModelScores, Scores

_STATE, _WEIGHTS = "state.", "encoder.weights."
# In a stream, a window has that many frames before and after those that it scores.
_STREAM_CONTEXT, _STREAM_HOP = (400, 40), 80


class EncoderSystem(AcousticModel):
    """A pretrained encoder and its head. It takes the audio, a row of samples for each frame.

    Attributes:
        has_weights: Whether it is stored with its encoder's weights, and so needs no download.
    """

    kind = "encoder"
    name = "a pretrained encoder"
    stream_hop = _STREAM_HOP
    confidence_scale = 0.5  # as on held-out speakers
    has_own_features = True

    def __init__(
        self, front_end: FrontEnd, encoder: Encoder, head: Head, has_weights: bool = False
    ) -> None:
        super().__init__(front_end, head.num_pdfs)
        self.encoder, self.head, self.has_weights = encoder, head, has_weights

    @property
    def context(self) -> tuple[int, int]:
        """The frames before and after that a stream gives it. In a batch it sees up to 30 s."""
        return _STREAM_CONTEXT

    def log_likelihoods(self, normalized: Batch) -> Tensor:
        hidden = self._joined([*map(self._hidden, _windows_of(normalized))])
        return self.head.log_posteriors(hidden) - self.head.log_priors

    def lazy_scores(self, normalized: Batch) -> Scores:
        parts = ordered_map(torch.no_grad()(self._hidden), _windows_of(normalized))
        return head_scores(self.head, self._joined([*parts]), normalized.lengths)

    def _hidden(self, item: tuple[Tensor, Window]) -> Tensor:
        samples, window = item
        return self.head.hidden([self.encoder(samples[window.frames])])[window.kept]

    def _joined(self, parts: list[Tensor]) -> Tensor:
        return torch.cat(parts or [self.head.mean.new_zeros((0, self.head.config.bottleneck))])

    def in_precision(self, precision: str) -> "EncoderSystem":
        encoder = self.encoder.in_precision(precision)
        return EncoderSystem(self.front_end, encoder, self.head, self.has_weights)

    def self_contained(self) -> "EncoderSystem":
        return EncoderSystem(self.front_end, self.encoder, self.head, has_weights=True)

    def describe(self) -> dict[str, str]:
        identity = self.encoder.identity
        revision = f"@{identity.revision}" if identity.revision else ""
        tuned = f"the top {identity.tuned_layers} tuned" if identity.tuned_layers else "frozen"
        layers = f"layers {', '.join(map(str, identity.layers))}"
        place = ", held in the model" * self.has_weights
        return super().describe() | {
            "encoder": f"{identity.source}{revision}, {layers}, {tuned}{place}"
        }

    def pack(self) -> tuple[Fields, Arrays]:
        fields: Fields = {
            "encoder": asdict(self.encoder.identity),
            "head": asdict(self.head.config),
        }
        arrays = module_arrays(self, _STATE)
        if self.has_weights:
            if (identity := self.encoder.identity).revision is None:  # a folder's path is private
                fields["encoder"]["source"] = PurePath(identity.source).name
            arrays |= {_WEIGHTS + name: x.numpy() for name, x in self.encoder.weights.items()}
        return fields, arrays

    @classmethod
    def unpack(
        cls, front_end: FrontEnd, num_pdfs: int, fields: Fields, arrays: Arrays
    ) -> "EncoderSystem":
        config = HeadConfig(**fields["head"])
        try:
            config.validate("head")
        except AsrkitError as error:
            raise ValueError(str(error)) from error
        stored = sum(values.size for name, values in arrays.items() if name.startswith(_STATE))
        least = config.width * (config.bottleneck + config.blocks * (config.width + config.context))
        if front_end.extractor.config.kind != SAMPLES or least > stored:
            raise ValueError("the head's parameters do not fit its settings")
        names = [name for name in arrays if name.startswith(_WEIGHTS)]
        weights = {name.removeprefix(_WEIGHTS): torch.tensor(arrays[name]) for name in names}
        encoder = Encoder(EncoderIdentity(**fields["encoder"]), weights)
        model = cls(front_end, encoder, Head(config, encoder.width, num_pdfs), bool(weights))
        load_module_arrays(model, arrays, _STATE)
        return model


def _windows_of(batch: Batch) -> list[tuple[Tensor, Window]]:
    utterances = batch.features.split(batch.lengths.tolist())
    return [(samples, window) for samples in utterances for window in windows(len(samples))]


def head_scores(head: Head, hidden: Tensor, lengths: np.ndarray) -> Scores:
    """Scores from the inputs of the output layer, which take a tenth of their memory."""
    return ModelScores(_OutputLayer(head), hidden, lengths)


@dataclass(frozen=True)
class _OutputLayer:
    """A head's last layer and priors, as a `FrameModel`."""

    head: Head

    @property
    def num_pdfs(self) -> int:
        return self.head.num_pdfs

    @torch.no_grad()
    def __call__(self, features: Tensor, pdfs: np.ndarray | None = None) -> Tensor:
        scores = self.head.log_posteriors(features).sub_(self.head.log_priors)
        return (
            scores if pdfs is None else scores[:, to_device(pdfs.astype(np.int64), scores.device)]
        )

    def on_demand(self, features: Tensor, columns: int) -> Any:
        return None
