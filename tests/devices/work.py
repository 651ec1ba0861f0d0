"""What is done for each batch. Every function here takes `Inputs`, and returns tensors."""

from typing import NamedTuple

import numpy as np
import torch

from asrkit.acoustic.adaptation.scores import AdaptedBatch, Normalization
from asrkit.features.affine import Affine
from asrkit.features.batch import Batch
from asrkit.features.config import FeatureConfig
from asrkit.features.context import Deltas, Splice
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.front_end import FrontEnd
from asrkit.gmm.model import DiagonalGmm
from asrkit.gmm.statistics import GmmStats, frame_log_likelihoods, frame_targets
from asrkit.seam import ModelScores, Posteriors
from asrkit.transforms.class_fmllr import ClassTransformed
from asrkit.transforms.fmllr import FmllrStats, apply_transforms
from asrkit.transforms.hlda import HldaStats
from asrkit.transforms.lda import LdaStats
from asrkit.transforms.linear_vtln import LinearVtlnStats
from asrkit.transforms.mllt import MlltStats
from asrkit.transforms.projecting import speaker_covariances

DIMENSION, PDFS = 13, 6
BATCH_WORK = {}


class Inputs(NamedTuple):
    device: torch.device
    waveforms: list
    batch: Batch
    gmm: DiagonalGmm
    posteriors: Posteriors
    transforms: torch.Tensor  # one for each speaker

    @classmethod
    def on(cls, device):
        random = np.random.default_rng(0)

        def uniform(low, high, *shape):
            return torch.from_numpy(random.uniform(low, high, shape).astype(np.float32)).to(device)

        lengths, sizes = np.array([700, 1, 40, 900]), np.arange(1, PDFS + 1)
        frames, shape = np.repeat(np.arange(lengths.sum()), 2), (sizes.sum(), DIMENSION)
        pdfs, weights = random.integers(PDFS, size=len(frames)), random.random(len(frames))
        moments = uniform(0.1, 1, sizes.sum()), uniform(-1, 1, *shape), uniform(1, 2, *shape)
        return cls(
            device,
            [uniform(-0.5, 0.5, samples) for samples in (4000, 100, 9000)],
            Batch(uniform(-2, 2, lengths.sum(), DIMENSION), lengths, np.array([0, 0, 1, 1])),
            DiagonalGmm.from_moments(*moments, sizes),
            Posteriors.build(frames, pdfs, weights, PDFS, device),
            uniform(-0.5, 0.5, 2, DIMENSION, DIMENSION + 1),
        )


def batch_work(function):
    BATCH_WORK[function.__name__] = function
    return function


@batch_work
def extraction(inputs):
    configs = FeatureConfig(), FeatureConfig(kind="fbank", snip_edges=False, use_energy=True)
    return [FeatureExtractor(config).to(inputs.device)(inputs.waveforms)[0] for config in configs]


@batch_work
def front_ends(inputs):
    extractor = FeatureExtractor(FeatureConfig(normalize_variance=True))
    deltas = FrontEnd(FeatureExtractor(FeatureConfig()), Deltas())
    spliced = FrontEnd(extractor, Splice(2, 1), Affine(np.tri(9, 4 * DIMENSION + 1)))
    return [each.to(inputs.device)(inputs.batch).features for each in (deltas, spliced)]


@batch_work
def gmm_scoring(inputs):
    boosted = inputs.gmm.boosted(np.array([1]), 2.0)
    scores = ModelScores(boosted, inputs.batch.features, inputs.batch.lengths)
    return [scores.block(slice(None)), scores.block(np.array([9, 3]), np.array([1, 4]))]


@batch_work
def adapted_scoring(inputs):
    """With one model for some speakers, and another for the rest."""
    batch, other = inputs.batch, inputs.gmm.boosted(np.array([0]), 3.0)
    features = apply_transforms(batch.features, inputs.transforms, batch.speaker_frames)
    owners = np.repeat([1, 0], batch.speaker_frames)
    setting = None, batch, Normalization(), features, (inputs.gmm, other)
    scores = AdaptedBatch(*setting, owners, owners > 0)
    return [scores.block(slice(None))]


@batch_work
def gmm_statistics(inputs):
    stats, features = GmmStats.zeros_like(inputs.gmm), inputs.batch.features
    stats.accumulate(inputs.gmm, features, inputs.posteriors)
    stats.accumulate(inputs.gmm, features, inputs.posteriors, observed=2 * features)
    return stats.tensors()


@batch_work
def lda_statistics(inputs):
    stats = LdaStats.zeros(PDFS, DIMENSION, inputs.device)
    stats.accumulate(inputs.batch.features, inputs.posteriors)
    return stats.tensors()


@batch_work
def mllt_statistics(inputs):
    stats = MlltStats.zeros_like(inputs.gmm)
    stats.accumulate(inputs.gmm, inputs.batch.features, inputs.posteriors)
    return stats.tensors()


@batch_work
def fmllr_statistics(inputs):
    batch = inputs.batch
    targets = frame_targets(inputs.gmm, batch.features, inputs.posteriors)
    return FmllrStats.gather(batch.features, targets, batch.speaker_frames).tensors()


@batch_work
def hlda_statistics(inputs):
    features = inputs.batch.features
    wide = torch.cat([features, features[:, :3] ** 2], dim=1)
    return HldaStats.gather(inputs.gmm, wide, features, inputs.posteriors).tensors()


@batch_work
def warp_statistics(inputs):
    batch, extractor = inputs.batch, FeatureExtractor(FeatureConfig(), [0.9])
    base = batch.with_features(torch.cat([batch.features, batch.features**2], dim=1))
    front_end = FrontEnd(extractor, Deltas(order=0)).to(inputs.device)
    warped = front_end(base, np.array([1.0, 0.9, 0.9, 1.0])).features
    return [
        frame_log_likelihoods(inputs.gmm, warped, inputs.posteriors),
        speaker_covariances(warped, warped[:, 0].abs(), batch.speaker_frames),
        *LinearVtlnStats.gather(batch.features, [warped]).tensors(),
    ]


@batch_work
def scoring_by_class(inputs):
    model = ClassTransformed(inputs.gmm, np.arange(PDFS) % 2, inputs.transforms)
    return [model(inputs.batch.features), model(inputs.batch.features, np.array([3, 2]))]
