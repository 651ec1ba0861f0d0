"""Vocal tract length normalisation: the warp of the filter bank under which a speaker fits best.

Lee and Rose, "A frequency warping approach to speaker normalization", 1998. The fast form needs no
transcript: it asks one small mixture of all speech. Welling, Kanthak and Ney, "Improved methods
for vocal tract normalization", 1999.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import block_size, to_device, to_host
from asrkit.features.batch import Batch
from asrkit.features.front_end import FrontEnd
from asrkit.gmm.model import DiagonalGmm, Gmm
from asrkit.gmm.statistics import frame_log_likelihoods
from asrkit.gmm.update import mean_and_variance, variance_floor
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import group_rows, rows_of
from asrkit.seam import Posteriors

_BLOCK_FRAMES = 16384
_ENOUGH_ENTRIES = 4000  # of a speaker's posteriors. More would not change one number.
_SPEECH, _SILENCE = 0, 1  # the pdfs of a classifier


class WarpEstimate(NamedTuple):
    warps: np.ndarray  # [utterances]; 1 where there was too little speech
    is_warped: np.ndarray  # [utterances]
    gain: float  # in log-likelihood over no warp, summed over all frames
    frames: float  # weighted


def search_warps(
    front_end: FrontEnd, base: Batch, model: Gmm, posteriors: Posteriors, by: str, min_frames: float
) -> WarpEstimate:
    """Try each of the front end's warps, for each speaker or utterance."""
    runs = list(group_rows(base.speaker_frames, block_size(_BLOCK_FRAMES, model.device)))
    batches = [base.of_speakers(run) for run in runs]
    shares = posteriors.split(np.array([len(batch.features) for batch in batches]))
    parts = [
        _search(front_end, batch, model, share, by, min_frames)
        for batch, share in zip(batches, shares, strict=True)
    ]
    warps, is_warped, gains, frames = zip(*parts, strict=True)
    return WarpEstimate(np.concatenate(warps), np.concatenate(is_warped), sum(gains), sum(frames))


def _search(
    front_end: FrontEnd, base: Batch, model: Gmm, posteriors: Posteriors, by: str, min_frames: float
) -> WarpEstimate:
    groups = base.grouped(by)
    frames, pdfs, weights = posteriors.entries()
    owners, count = rows_of(groups.speaker_frames)[frames], len(groups.speaker_frames)
    counts = np.bincount(owners, weights, count)
    kept = frames % (1 + np.bincount(owners, minlength=count) // _ENOUGH_ENTRIES)[owners] == 0
    used, places = np.unique(frames[kept], return_inverse=True)
    sample = Posteriors.build(places, pdfs[kept], weights[kept], model.num_pdfs, model.device)
    rows = to_device(used, model.device)
    weighing = _Weighing(
        to_device(rows_of(groups.speaker_frames)[used], model.device),
        to_device(np.bincount(places, weights[kept], len(used)).astype(np.float32), model.device),
        count,
    )

    def fit(warp: float) -> Tensor:
        features = front_end(base, np.full(len(base.lengths), warp)).features.index_select(0, rows)
        return weighing.fit(features, frame_log_likelihoods(model, features, sample))

    fits = to_host(torch.stack(list(ordered_map(fit, front_end.warps.tolist()))))
    is_warped = counts >= max(min_frames, 1)
    best = fits.argmax(0) * is_warped
    gain = float(counts @ (fits[best, np.arange(count)] - fits[0]))
    own = groups.speakers
    return WarpEstimate(front_end.warps[best][own], is_warped[own], gain, float(counts.sum()))


class _Weighing(NamedTuple):
    owners: Tensor  # [frames]
    weights: Tensor  # [frames]
    groups: int

    def fit(self, features: Tensor, log_likelihoods: Tensor) -> Tensor:
        """[groups]: the log-likelihood of a frame, with the Jacobian that a warp does not state.

        A warp that shrinks the features would win without it. It is told from their variances.
        """
        weights = self.weights[:, None]
        weighted = weights * features
        columns = torch.cat([log_likelihoods[:, None], weights, weighted, weighted * features], 1)
        sums = columns.new_zeros((self.groups, columns.shape[1]))
        sums = sums.index_add_(0, self.owners, columns).double()
        variances = mean_and_variance(sums[:, 1:])[1].clamp(min=1e-10)
        return sums[:, 0] / sums[:, 1].clamp(min=1e-10) + 0.5 * variances.log().sum(1)


def classify_warps(
    front_end: FrontEnd, base: Batch, classifier: Gmm, by: str, min_frames: float
) -> WarpEstimate:
    """With no transcript: the frames that sound like speech are scored as speech at large."""
    scores = classifier(front_end(base).features)
    is_speech = to_host(scores[:, _SPEECH] > scores[:, _SILENCE])
    frames, pdfs = np.arange(len(scores)), np.full(len(scores), _SPEECH)
    speech = Posteriors.build(frames, pdfs, is_speech, classifier.num_pdfs, classifier.device)
    return search_warps(front_end, base, classifier, speech, by, min_frames)


def build_classifier(moments: Tensor, is_silence: np.ndarray) -> DiagonalGmm:
    """From Σ γ [1, x, x²] of warped speech, for classes of sounds that are silence or are not."""
    floor, order = variance_floor(moments, 0.01), np.argsort(is_silence, kind="stable")
    # One frame of the average sound gives even a class that was never heard a Gaussian.
    moments = (moments + moments.sum(0) / moments[:, 0].sum())[to_device(order, moments.device)]
    means, variances = mean_and_variance(moments)
    sizes = np.bincount(is_silence, minlength=2)
    weights = torch.cat([part / part.sum() for part in moments[:, 0].split(sizes.tolist())])
    return DiagonalGmm.from_moments(weights, means, variances.maximum(floor), sizes)
