"""Systems that score with a factorised TDNN at a third of the frame rate, and need no speaker."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.acoustic.interface import AcousticModel
from asrkit.acoustic.streaming import ScoreStream
from asrkit.devices import batch_frames, to_device, to_host
from asrkit.errors import AsrkitError
from asrkit.features.batch import Batch
from asrkit.features.front_end import FrontEnd
from asrkit.features.normalization import SlidingMean
from asrkit.io.stored import Arrays, Fields
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import group_rows, offsets_of, ranges
from asrkit.nnet.config import FactorizedConfig
from asrkit.nnet.factorized import SUBSAMPLING, FactorizedOutput, FactorizedTdnn
from asrkit.seam import ModelScores, Scores

# The network is trained at an LM weight of 1. Scaled so, it takes the weights of other models.
_SCORE_SCALE = 10.0
# The pause around an utterance: its frames of scores on each side, and its normalised log power.
# Both were chosen on single digits cut out of AN4.
_PAUSE_FRAMES, _PAUSE_LEVEL = 3, -3.0


class ChainSystem(AcousticModel):
    """A network that lattice-free MMI has trained, on filter banks less their sliding mean."""

    kind = "chain"
    name = "a chain model"
    subsampling = SUBSAMPLING
    score_scale = _SCORE_SCALE
    confidence_scale = 0.5  # as on held-out speakers
    margin_scale = 6.0  # at which about 2% of true transcripts of new speakers are suspect
    has_own_features = True

    def __init__(self, front_end: FrontEnd, num_pdfs: int, network: FactorizedConfig) -> None:
        super().__init__(front_end, num_pdfs)
        self.mean = SlidingMean(network.mel_bins)
        self.body = FactorizedTdnn(network)
        self.output = FactorizedOutput(network, num_pdfs)

    @property
    def context(self) -> tuple[int, int]:
        return self.body.reach, self.body.reach

    def normalized(self, inputs: Batch) -> Batch:
        return inputs.with_features(self.mean(inputs.features, inputs.lengths))

    def log_likelihoods(self, normalized: Batch) -> Tensor:
        narrow = self._joined([*map(self._narrow, _groups(normalized))])
        return _SCORE_SCALE * self.output.last(narrow)

    def lazy_scores(self, normalized: Batch) -> Scores:
        narrow = self._joined([*ordered_map(torch.no_grad()(self._narrow), _groups(normalized))])
        layer = _OutputLayer(self.output.last)
        return ModelScores(layer, narrow, self.num_frames(normalized.lengths))

    def _narrow(self, group: tuple[Tensor, np.ndarray]) -> Tensor:
        """The network sees a pause around each utterance, so a tightly cut word is heard whole."""
        (features, lengths), margin = group, SUBSAMPLING * _PAUSE_FRAMES
        longer = lengths + 2 * margin
        rows = to_device(ranges(offsets_of(longer)[:-1] + margin, lengths), features.device)
        paused = features.new_full((int(longer.sum()), features.shape[1]), _PAUSE_LEVEL)
        hidden = self.body(paused.index_copy(0, rows, features), longer)
        firsts = offsets_of(self.num_frames(longer))[:-1] + _PAUSE_FRAMES
        own = to_device(ranges(firsts, self.num_frames(lengths)), features.device)
        return self.output.narrow(hidden.index_select(0, own))

    def _joined(self, parts: list[Tensor]) -> Tensor:
        return torch.cat(parts or [self.output.last.weight[:0]])

    def stream(self, pause_pdfs: np.ndarray) -> ScoreStream:
        return _SlidingStream(self)

    def describe(self) -> dict[str, str]:
        config = self.body.config
        shape = f"{config.layers} factorised layers of {config.width} and {config.bottleneck}"
        return super().describe() | {"network": f"{shape}, with a sliding mean"}

    def settings(self) -> dict[str, Any]:
        return asdict(self.body.config)

    @classmethod
    def unpack(
        cls, front_end: FrontEnd, num_pdfs: int, fields: Fields, arrays: Arrays
    ) -> AcousticModel:
        config = FactorizedConfig(**fields["settings"])
        try:
            config.validate("network")
        except AsrkitError as error:
            raise ValueError(str(error)) from error
        least = config.width * (config.layers * config.bottleneck + config.output_bottleneck)
        stored = sum(values.size for values in arrays.values())
        if front_end.extractor.width != config.mel_bins or least > stored:
            raise ValueError("the network's parameters do not fit its settings")
        return super().unpack(front_end, num_pdfs, {"settings": {"network": config}}, arrays)


def _groups(batch: Batch) -> list[tuple[Tensor, np.ndarray]]:
    """The utterances that are padded together: on a CPU, each is alone."""
    lengths, device = batch.lengths[batch.lengths > 0], batch.features.device
    # As if all were the longest, so that one long utterance cannot pad many short ones.
    budget = 1 if device.type == "cpu" else batch_frames(device)
    runs = [lengths[x] for x in group_rows(np.full_like(lengths, lengths.max(initial=0)), budget)]
    sizes = [int(each.sum()) for each in runs]
    return list(zip(batch.features.split(sizes) if runs else (), runs, strict=True))


@dataclass(frozen=True)
class _OutputLayer:
    """The last layer as a `FrameModel`. Its inputs take a fraction of the scores' memory."""

    layer: nn.Linear

    @property
    def num_pdfs(self) -> int:
        return self.layer.out_features

    @torch.no_grad()
    def __call__(self, features: Tensor, pdfs: np.ndarray | None = None) -> Tensor:
        chosen = slice(None) if pdfs is None else to_device(pdfs.astype(np.int64), features.device)
        weight, bias = self.layer.weight[chosen], self.layer.bias[chosen]
        return torch.addmm(bias, features, weight.T, beta=_SCORE_SCALE, alpha=_SCORE_SCALE)

    def on_demand(self, features: Tensor, columns: int) -> None:
        return None


class _SlidingStream(ScoreStream):
    """A stream whose frames are normalised once, as they arrive, so that none is ever revised."""

    def __init__(self, model: ChainSystem) -> None:
        super().__init__(model, None)
        self._sliding, self._device = model.mean, model.device
        self._latest = np.zeros((0, model.body.config.mel_bins), np.float32)

    def extend(self, inputs: np.ndarray) -> None:
        joined = np.concatenate([self._latest, inputs])
        normalized = self._sliding(to_device(joined, self._device), np.array([len(joined)]))
        super().extend(to_host(normalized[len(self._latest) :]))
        self._latest = joined[-SlidingMean.FRAMES :]
