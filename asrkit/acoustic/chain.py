"""Systems that score with a factorised TDNN at a third of the frame rate, and need no speaker."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from asrkit.acoustic.interface import AcousticModel, FirstPass, Scored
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
from asrkit.nnet.factorized import SUBSAMPLING, FactorizedOutput, FactorizedTdnn, RunningTdnn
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
    margin = 1  # where a phone can go that was cut off; chosen on digits cut out of AN4
    stream_hop = 21  # two of a stream's blocks, which take little longer than one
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
        return self._lazy_scores(normalized, 0)

    def recognition_scores(self, inputs: Batch, first_pass: FirstPass | None = None) -> Scored:
        return Scored(self._lazy_scores(self.normalized(inputs), self.margin))

    def _lazy_scores(self, normalized: Batch, margin: int) -> Scores:
        narrow = torch.no_grad()(partial(self._narrow, margin=margin))
        frames = self.num_frames(normalized.lengths) + 2 * margin * (normalized.lengths > 0)
        joined = self._joined([*ordered_map(narrow, _groups(normalized))])
        return ModelScores(_OutputLayer(self.output.last), joined, frames)

    def _narrow(self, group: tuple[Tensor, np.ndarray], margin: int = 0) -> Tensor:
        """The network sees a pause around each utterance, so a tightly cut word is heard whole."""
        (features, lengths), pause = group, SUBSAMPLING * _PAUSE_FRAMES
        longer = lengths + 2 * pause
        rows = to_device(ranges(offsets_of(longer)[:-1] + pause, lengths), features.device)
        paused = features.new_full((int(longer.sum()), features.shape[1]), _PAUSE_LEVEL)
        hidden = self.body(paused.index_copy(0, rows, features), longer)
        firsts = offsets_of(self.num_frames(longer))[:-1] + _PAUSE_FRAMES - margin
        own = to_device(ranges(firsts, self.num_frames(lengths) + 2 * margin), features.device)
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
    """A stream whose frames are normalised and scored once, so that none is ever revised."""

    def __init__(self, model: ChainSystem) -> None:
        super().__init__(model, None)
        self._system, bins = model, model.body.config.mel_bins
        self._latest = np.zeros((0, bins), np.float32)
        self._pause = torch.full(
            (SUBSAMPLING * _PAUSE_FRAMES, bins), _PAUSE_LEVEL, device=model.device
        )
        self.drop(0)

    @property
    def ready(self) -> int:
        """How many frames are due. Where the sound stops, that is all those with their context."""
        hop = SUBSAMPLING if self._is_paused else self._system.stream_hop
        return max(self._due, self._complete // hop * hop)

    @property
    def ready_in_silence(self) -> int:
        """A whole word may wait for its context. Only the last frame ends the utterance."""
        return max(len(self) - 1, 0) // SUBSAMPLING * SUBSAMPLING

    @property
    def _complete(self) -> int:
        return max(len(self) - self._system.context[1], 0)

    def extend(self, inputs: np.ndarray) -> None:
        joined = np.concatenate([self._latest, inputs])
        features = to_device(joined, self._system.device)
        normalized = self._system.mean(features, np.array([len(joined)]), len(self._latest))
        super().extend(to_host(normalized))
        self._latest = joined[-SlidingMean.FRAMES :]

    def drop(self, frames: int) -> None:
        super().drop(frames)
        self._network = RunningTdnn(self._system.body)
        self._taken = self._due = 0  # frames of input: in the network, and scored
        self._narrow = self._system.output.last.weight.detach()[:0]  # from the pause's first frame

    @torch.inference_mode()
    def scores(self, start: int, stop: int) -> tuple[Scores, range]:
        """A pause stands in for context that has not come. The utterance's edges have margins."""
        system, is_early = self._system, stop > self._complete
        arrived = to_device(self._inputs[self._taken :], system.device)
        hidden = self._network(arrived if self._taken else torch.cat([self._pause, arrived]))
        self._narrow = narrow = torch.cat([self._narrow, system.output.narrow(hidden)])
        self._taken, self._due = len(self), self._due if is_early else stop
        if is_early:
            narrow = torch.cat([narrow, system.output.narrow(self._network.ending(self._pause))])
        first = _PAUSE_FRAMES + start // SUBSAMPLING - system.margin * (not start)
        end = _PAUSE_FRAMES - -stop // SUBSAMPLING + system.margin * (stop == len(self))
        layer = _OutputLayer(system.output.last)
        return ModelScores(layer, narrow, np.array([len(narrow)])), range(first, end)
