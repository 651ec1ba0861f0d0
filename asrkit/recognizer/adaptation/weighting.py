"""Which of a batch's posteriors adaptation learns from."""

import numpy as np

from asrkit.ragged import rows_of
from asrkit.recognizer.model import Model
from asrkit.seam import Posteriors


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
    return Posteriors.build(frames, pdfs, weights, len(factors), model.device)


def sums_by_speaker(posteriors: Posteriors, speaker_frames: np.ndarray) -> np.ndarray:
    frames, _, weights = posteriors.entries()
    return np.bincount(rows_of(speaker_frames)[frames], weights, len(speaker_frames))
