"""Random mixtures with full covariances, and their likelihoods by torch.distributions."""

from typing import NamedTuple

import numpy as np
import torch
from torch.distributions import MultivariateNormal

from asrkit.gmm.full import FullGmm
from tests.oracles.gaussians import Entries, Mixtures, floats, random_mixtures


class FullMixtures(NamedTuple):
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    sizes: np.ndarray

    gaussians, log_likelihoods = Mixtures.gaussians, Mixtures.log_likelihoods
    shares = Mixtures.shares

    def model(self):
        return FullGmm.from_moments(*map(torch.from_numpy, self[:3]), self.sizes)

    def joint_scores(self, features, pdf):
        weights, means, covariances = (torch.tensor(c[self.gaussians(pdf)]) for c in self[:3])
        points = torch.tensor(np.asarray(features, float))[:, None]
        return (weights.log() + MultivariateNormal(means, covariances).log_prob(points)).numpy()

    def sample(self, random, frames):
        chosen = random.choice(len(self.weights), frames, p=self.weights / self.weights.sum())
        noise = random.normal(size=(frames, self.means.shape[1], 1))
        noise = (np.linalg.cholesky(self.covariances)[chosen] @ noise)[:, :, 0]
        pdfs = np.repeat(np.arange(len(self.sizes)), self.sizes)[chosen]
        return floats(self.means[chosen] + noise), Entries(np.arange(frames), pdfs, np.ones(frames))


def random_full_mixtures(random, sizes, dimension, spread=1.0, thinnest=0.1):
    """The variances along each Gaussian's own axes run from `thinnest` to 2."""
    weights, means, _, sizes = random_mixtures(random, sizes, dimension, spread)
    axes = np.linalg.qr(random.normal(size=(len(weights), dimension, dimension)))[0]
    covariances = axes * np.geomspace(thinnest, 2, dimension) @ axes.swapaxes(1, 2)
    return FullMixtures(weights, means, covariances, sizes)


def full_mixtures_of(model):
    weights, means, _ = model.moments()
    return FullMixtures(weights.numpy(), means.numpy(), model.covariances().numpy(), model.sizes)
