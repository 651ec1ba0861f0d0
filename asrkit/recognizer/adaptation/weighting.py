"""Which of a batch's posteriors adaptation learns from."""

from collections.abc import Iterator

import numpy as np

from asrkit.ragged import offsets_of, rows_of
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


def split_posteriors(posteriors: Posteriors, sizes: np.ndarray) -> Iterator[Posteriors]:
    """For runs of that many frames, each counted from its own first frame."""
    frames, pdfs, weights = posteriors.entries()
    runs, starts = rows_of(sizes)[frames], offsets_of(sizes)[:-1].tolist()
    cuts = offsets_of(np.bincount(runs, minlength=len(sizes)))[1:-1]
    setting = len(posteriors.counts), posteriors.frames.device
    for start, own in zip(starts, np.split(np.argsort(runs, kind="stable"), cuts), strict=True):
        yield Posteriors.build(frames[own] - start, pdfs[own], weights[own], *setting)
