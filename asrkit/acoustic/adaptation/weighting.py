"""Which of a batch's posteriors adaptation learns from."""

import numpy as np

from asrkit.kernels.ragged import rows_of
from asrkit.model.model import Model
from asrkit.seam import Posteriors

_LONGEST_STATE_FRAMES = 100


def trusted(
    model: Model, posteriors: Posteriors, silence_weight: float, min_confidence: float
) -> Posteriors:
    """Silence says much about the room and little about the speaker.

    A posterior is the confidence in its state, so what is kept stays weighted by that.
    """
    frames, pdfs, weights = posteriors.entries()
    factors = np.ones(model.acoustic.num_pdfs, np.float32)
    factors[model.silence_pdfs] = silence_weight
    weights = weights * factors[pdfs] * (weights >= min_confidence)
    weights[_is_stalled(frames, pdfs, weights)] = 0
    return Posteriors.build(frames, pdfs, weights, len(factors), model.device)


def _is_stalled(frames: np.ndarray, pdfs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Which entries hold one pdf for longer than speech does, as a search that is stuck would."""
    is_stalled, sure = np.zeros(len(frames), bool), np.flatnonzero(weights > 0.5)
    goes_on = (np.diff(frames[sure], prepend=-2) == 1) & (np.diff(pdfs[sure], prepend=-1) == 0)
    runs = np.cumsum(~goes_on)
    is_stalled[sure] = np.bincount(runs)[runs] > _LONGEST_STATE_FRAMES
    return is_stalled


def sums_by_speaker(posteriors: Posteriors, speaker_frames: np.ndarray) -> np.ndarray:
    frames, _, weights = posteriors.entries()
    return np.bincount(rows_of(speaker_frames)[frames], weights, len(speaker_frames))
