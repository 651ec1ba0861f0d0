"""Estimating speakers' vectors."""

from typing import NamedTuple

import torch
from torch import Tensor

from asrkit.seam import Posteriors
from asrkit.sgmm.scores import SgmmScores
from asrkit.sgmm.shares import SPEAKERS_AT_ONCE, map_shares
from asrkit.sgmm.softmax import Rows, improve_vectors
from asrkit.sgmm.statistics import SpeakerSums
from asrkit.sgmm.update import mean_curvatures

_ROUNDS = 3


class VectorEstimate(NamedTuple):
    vectors: Tensor  # float32 [speakers, T]
    gain: float  # over the present vectors, summed over all frames
    frames: float


def estimate_vectors(
    scores: SgmmScores, posteriors: Posteriors, prior_frames: float
) -> VectorEstimate:
    """`prior_frames` of the average speaker keep one who says little near to that."""
    model = scores.model.in_float64()
    _, dimension, size = model.mean_projections.shape
    weighted = model.factors.mT @ model.factors @ model.speaker_projections
    curvatures = mean_curvatures(model.factors, model.speaker_projections)
    prior = prior_frames * scores.model.ubm.weights.double()

    def estimate(part: SgmmScores, own: Posteriors) -> tuple[Tensor, float]:
        sums = SpeakerSums(part)
        for block in map_shares(sums.of_block, part, sums.voices, own):
            sums.add(*block)
        _, features, vectors = sums.gaussians.transpose(0, 1).split([1, dimension, size], dim=2)
        linear = ((features - vectors @ model.mean_projections.mT) @ weighted).sum(0)
        setting = model.speaker_weights, linear, curvatures, prior
        return improve_vectors(Rows(*sums.counts()), *setting, _ROUNDS)

    parts = [estimate(*part) for part in scores.in_parts(posteriors, SPEAKERS_AT_ONCE)]
    vectors, gains = zip(*parts, strict=True)
    return VectorEstimate(torch.cat(vectors).float(), sum(gains), float(posteriors.weights.sum()))
