"""The passes by which an SGMM adapts to new speakers, after those of its GMM."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from asrkit.recognizer.adaptation.outcome import Outcome
from asrkit.recognizer.adaptation.scores import AdaptedBatch
from asrkit.recognizer.adaptation.weighting import trusted
from asrkit.recognizer.model import Model
from asrkit.seam import Posteriors, Scores
from asrkit.sgmm.fmllr import estimate_transforms
from asrkit.sgmm.scores import SgmmScores
from asrkit.sgmm.speakers import estimate_vectors
from asrkit.transforms.fmllr import apply_transforms


def with_sgmm(model: Model, batch: AdaptedBatch) -> AdaptedBatch:
    """Scored by the model's SGMM, if it has one, as for the average speaker."""
    if model.subspace is None:
        return batch
    features = batch.base.with_features(batch.features)
    return replace(batch, last=SgmmScores.start(model.subspace.sgmm, features))


def adapt_sgmm(
    model: Model,
    batch: AdaptedBatch,
    first: Posteriors,
    find_posteriors: Callable[[Scores], Posteriors],
    passes: int,
) -> tuple[AdaptedBatch, Outcome]:
    """From the GMM's posteriors `first`, and then from the SGMM's own in each of the `passes`."""
    assert model.subspace is not None
    sgmm, prior_frames, fmllr_frames = model.subspace
    scores, outcome, gain = (
        SgmmScores.start(sgmm, batch.base.with_features(batch.features)),
        Outcome(),
        0.0,
    )
    for number in range(passes + 1):
        speech = trusted(model, find_posteriors(scores) if number else first, 0.0, 0.0)
        if fmllr_frames is not None and (number or not sgmm.speaker_dimension):
            found = estimate_transforms(scores, speech, fmllr_frames)
            old = scores.batch
            features = apply_transforms(old.features, found.transforms, old.speaker_frames)
            scores = replace(
                scores, batch=old.with_features(features), selection=sgmm.select(features)
            )
            left_out = np.flatnonzero(~found.is_transformed).tolist()
            outcome, gain = (
                Outcome(dict.fromkeys(left_out, "no fMLLR for the SGMM")),
                gain + found.gain,
            )
        if sgmm.speaker_dimension:
            estimate = estimate_vectors(scores, speech, prior_frames)
            scores, gain = replace(scores, vectors=estimate.vectors), gain + estimate.gain
    outcome = replace(outcome, gain=gain, frames=float(speech.weights.sum()))
    return replace(batch, features=scores.batch.features, last=scores), outcome
