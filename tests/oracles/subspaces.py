"""Random SGMMs, and the full-covariance mixtures that they expand to by the paper's equations."""

import numpy as np
import torch

from asrkit.features.batch import Batch
from asrkit.sgmm.model import Layout, Parameters, Sgmm
from asrkit.sgmm.scores import SgmmScores
from tests.oracles.full_gaussians import FullMixtures, random_full_mixtures
from tests.oracles.gaussians import Entries, floats

GROUPS, SIZES = np.array([0, 0, 1, 2, 2, 2, 3]), np.array([3, 1, 4, 2])


def random_sgmm(random, gaussians=6, dimension=4, size=5, speakers=2, selected=None):
    ubm = random_full_mixtures(random, [gaussians], dimension, spread=2.0, thinnest=0.4).model()
    vectors, means = (
        random.normal(size=(SIZES.sum(), size)),
        0.4 * random.normal(size=(gaussians, dimension, size)),
    )
    vectors[:, 0], means[:, :, 0] = 1, ubm.means
    parts = [
        vectors,
        np.concatenate([random.dirichlet(np.full(count, 3.0)) for count in SIZES[GROUPS]]),
        means,
        0.4 * random.normal(size=(gaussians, size)),
        0.4 * random.normal(size=(gaussians, dimension, speakers)),
        0.4 * random.normal(size=(gaussians, speakers)),
    ]
    layout = Layout(GROUPS, SIZES, selected or gaussians)
    return Sgmm(ubm, layout, Parameters(*map(floats, parts), ubm.factors))


def expanded(model, speaker=None):
    """A pdf has a Gaussian for each of its sub-states and each shared one, in that order."""
    vectors, shares, mean_projections, of_weights, of_speaker, boosts, factors = (
        each.numpy() for each in model.in_float64()
    )
    speaker = np.zeros(boosts.shape[1]) if speaker is None else np.asarray(speaker, float)
    groups, sizes, _ = model.layout
    covariances, shares = np.linalg.inv(factors.swapaxes(1, 2) @ factors), iter(shares)
    weights, means = [], []
    for group in groups:
        for vector in vectors[sizes[:group].sum() :][: sizes[group]]:
            own = np.exp(of_weights @ vector + boosts @ speaker)
            weights.append(next(shares) * own / own.sum())
            means.append(mean_projections @ vector + of_speaker @ speaker)
    arrays = (
        np.concatenate(weights),
        np.concatenate(means),
        np.tile(covariances, (len(means), 1, 1)),
    )
    return FullMixtures(*arrays, len(factors) * sizes[groups])


def spoken(random, model, vectors, frames):
    """Scores with the true vectors of one utterance a speaker, and the pdfs that were drawn."""
    features, entries = zip(
        *(expanded(model, each).sample(random, frames) for each in vectors), strict=True
    )
    batch = Batch(torch.cat(features), np.full(len(vectors), frames), np.arange(len(vectors)))
    pdfs = np.concatenate([each.pdfs for each in entries])
    scores = SgmmScores(model, batch, model.select(batch.features), floats(vectors))
    return scores, Entries(np.arange(len(pdfs)), pdfs, np.ones(len(pdfs)))


def log_likelihood(scores, entries):
    """Weighted and summed, by `expanded`."""
    parts = scores.batch.features.split(scores.batch.speaker_frames.tolist())
    pairs = zip(scores.vectors, parts, strict=True)
    matrix = np.concatenate([expanded(scores.model, own).log_likelihoods(x) for own, x in pairs])
    return float(matrix[entries.frames, entries.pdfs] @ entries.weights)
