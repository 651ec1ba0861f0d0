"""The passes by which an SGMM adapts to new speakers, after those of its GMM."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from asrkit.acoustic.adaptation.outcome import Outcome
from asrkit.acoustic.adaptation.scores import AdaptedBatch
from asrkit.acoustic.adaptation.weighting import trusted
from asrkit.devices import to_device
from asrkit.model.model import Model
from asrkit.seam import Posteriors, Scores
from asrkit.sgmm.fmllr import estimate_transforms
from asrkit.sgmm.scores import SgmmScores
from asrkit.sgmm.speakers import estimate_vectors
from asrkit.transforms.fmllr import apply_transforms


def with_sgmm(model: Model, batch: AdaptedBatch) -> AdaptedBatch:
    """Scored by the model's SGMM, if it has one, as for the average speaker.

    One that was trained on adapted features does worse on others than the unadapted GMM, so
    those stay with that.
    """
    if model.subspace is None:
        return batch
    is_suited = batch.is_adapted | (model.unadapted is model.acoustic)
    if not is_suited.any():
        return batch
    scores = SgmmScores.start(model.subspace.sgmm, batch.base.with_features(batch.features))
    return replace(batch, last=scores, owners=np.where(is_suited, len(batch.models), batch.owners))


def adapt_sgmm(
    model: Model,
    batch: AdaptedBatch,
    first: Posteriors,
    find_posteriors: Callable[[Scores], Posteriors],
    passes: int,
) -> tuple[AdaptedBatch, Outcome]:
    """Takes what `with_sgmm` gave, and the GMM's posteriors. Each pass finds the SGMM's own."""
    scores, is_ours = batch.last, batch.owners == len(batch.models)
    assert model.subspace is not None and isinstance(scores, SgmmScores)
    sgmm, prior_frames, fmllr_frames = model.subspace
    outcome, gain = Outcome(), 0.0
    for number in range(passes + 1):
        heard = find_posteriors(replace(batch, last=scores)) if number else first
        frames, pdfs, weights = trusted(model, heard, 0.0, 0.0).entries()
        speech = Posteriors.build(
            frames, pdfs, weights * is_ours[frames], sgmm.num_pdfs, sgmm.device
        )
        if fmllr_frames is not None and (number or not sgmm.speaker_dimension):
            found, old = estimate_transforms(scores, speech, fmllr_frames), scores.batch
            features = apply_transforms(old.features, found.transforms, old.speaker_frames)
            scores = replace(
                scores, batch=old.with_features(features), selection=sgmm.select(features)
            )
            left_out = np.flatnonzero(~found.is_transformed).tolist()
            outcome = Outcome(dict.fromkeys(left_out, "no fMLLR for the SGMM"))
            gain += found.gain
        if sgmm.speaker_dimension:
            estimate = estimate_vectors(scores, speech, prior_frames)
            scores, gain = replace(scores, vectors=estimate.vectors), gain + estimate.gain
    features = scores.batch.features.where(to_device(is_ours[:, None], sgmm.device), batch.features)
    outcome = replace(outcome, gain=gain, frames=float(speech.weights.sum()))
    return replace(batch, features=features, last=scores), outcome
