"""How well a transcript fits: its path's likelihood against that of speech at large.

The right words beat that background by some nats a frame, and wrong ones lose to it, so zero
divides them with any model. It is the online garbage model of Bourlard, D'hoore and Boite,
"Optimizing recognition and rejection performance in wordspotting systems", 1994.
"""

import math

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_device, to_host
from asrkit.model.model import Model
from asrkit.seam import Scores

# The log-likelihood that a stretch must lose to be suspect. See benchmarks/wrong_transcripts.py.
SUSPECT_LOSS = 220.0
_STRIDE = 3  # scoring every pdf is slow, and neighbouring frames say much the same
_BLOCK_FRAMES = 512
_CLEAR_NATS = 0.5


class Background:
    """The mean likelihood of the pdfs of speech or, if that is higher, the best one of silence."""

    def __init__(self, model: Model) -> None:
        silence, self._scale = model.silence_pdfs, model.acoustic.score_scale
        self._margin_scale = model.acoustic.margin_scale
        self._stride = max(_STRIDE // model.acoustic.subsampling, 1)
        self._silence = to_device(silence, model.device)
        self._pause = to_device(model.pause_pdfs, model.device)
        log_weights = np.full(model.acoustic.num_pdfs, -math.log(model.acoustic.num_pdfs), "f4")
        log_weights[silence] = -np.inf
        self._log_weights = to_device(log_weights, model.device)

    def unscaled(self, scores: Tensor) -> Tensor:
        """A model's scores in nats, for the background's sum."""
        return scores if self._scale == 1 else scores / self._scale

    def of_speech(self, scores: Tensor) -> Tensor:
        weighted = scores + self._log_weights
        peaks = weighted.amax(1, keepdim=True)
        # Without the floor, most of the time would go to denormal numbers.
        return weighted.sub_(peaks).clamp_(min=-30.0).exp_().sum(1).log_() + peaks[:, 0]

    def is_speech(self, scores: Tensor, speech: Tensor) -> Tensor:
        """Which frames are no pause. A chain's scores are so flat that only its best can tell."""
        pause = scores.index_select(1, self._pause).amax(1)
        return (speech if self._scale == 1 else scores.amax(1) - _CLEAR_NATS) > pause

    def with_silence(self, scores: Tensor, speech: Tensor) -> Tensor:
        return torch.maximum(speech, scores.index_select(1, self._silence).amax(1))

    def margins(self, scores: Scores, first_frame: int, pdfs: np.ndarray) -> np.ndarray:
        """By how much each frame's pdf beats the background. `pdfs` start at `first_frame`."""
        stride = self._stride
        sampled = np.minimum(np.arange(0, len(pdfs), stride) + stride // 2, len(pdfs) - 1)
        margins = []
        for frames in np.split(sampled, range(_BLOCK_FRAMES, len(sampled), _BLOCK_FRAMES)):
            block = self.unscaled(scores.block(first_frame + frames))
            own = block.gather(1, to_device(pdfs[frames, None].astype(np.int64), block.device))
            margins.append(to_host(own[:, 0] - self.with_silence(block, self.of_speech(block))))
        scaled = self._margin_scale * np.concatenate(margins).astype(np.float64)
        return np.repeat(scaled, stride)[: len(pdfs)]


def worst_stretch(margins: np.ndarray) -> tuple[int, int, float]:
    """The first frame and the end of the stretch with the lowest sum, and what it loses."""
    totals = np.append(0.0, np.cumsum(margins))
    end = int((np.maximum.accumulate(totals) - totals).argmax())
    start = end - int(totals[end::-1].argmax())
    return start, end, float(totals[start] - totals[end])


def suspect_stretches(margins: np.ndarray) -> list[tuple[int, int]]:
    """The worst stretch if it is suspect, then the worst on either side of it, and so on."""
    found, waiting = [], [(0, len(margins))]
    while waiting:
        first, last = waiting.pop()
        start, end, loss = worst_stretch(margins[first:last])
        if loss > SUSPECT_LOSS:
            found.append((first + start, first + end))
            waiting += (first, first + start), (first + end, last)
    return sorted(found)


def score_of(loss: float) -> float:
    return 0.5 ** (loss / SUSPECT_LOSS)


def confidences(margins: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """The fit of each span of frames [spans, 2], from 0 to 1. A half ties with the background."""
    totals = np.append(0.0, np.cumsum(margins))
    means = (totals[spans[:, 1]] - totals[spans[:, 0]]) / (spans[:, 1] - spans[:, 0])
    return 0.5 + 0.5 * np.tanh(means / 2)
