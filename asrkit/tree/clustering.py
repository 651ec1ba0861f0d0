"""Clustering by the likelihood of one diagonal Gaussian for each cluster."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

_VARIANCE_FLOOR = 0.001  # as a share of the variance of all the data


@dataclass(frozen=True)
class GaussianFit:
    """The log-likelihood of data under its own Gaussian, up to a constant per frame."""

    floor: np.ndarray

    @classmethod
    def for_data(cls, moments: np.ndarray) -> "GaussianFit":
        return cls(np.maximum(_VARIANCE_FLOOR * _variances(moments.sum(0)), 1e-8))

    def __call__(self, moments: np.ndarray) -> np.ndarray:
        """[..., 1 + 2 dim] -> [...]"""
        variances = _variances(moments)
        floored = np.maximum(variances, self.floor)
        return -0.5 * moments[..., 0] * (np.log(floored) + variances / floored).sum(-1)


def _variances(moments: np.ndarray) -> np.ndarray:
    dimension = moments.shape[-1] // 2
    averages = moments[..., 1:] / np.maximum(moments[..., :1], 1e-10)
    return averages[..., dimension:] - averages[..., :dimension] ** 2


def merges(moments: np.ndarray, fit: GaussianFit) -> Iterator[tuple[int, int, float]]:
    """Merge the closest two clusters until one is left. Yields (kept, absorbed, loss)."""
    moments, alive = moments.copy(), np.ones(len(moments), bool)
    fits, losses = fit(moments), np.full((len(moments), len(moments)), np.inf)

    def measure(cluster: int) -> None:
        loss = np.where(alive, fits[cluster] + fits - fit(moments[cluster] + moments), np.inf)
        loss[cluster] = np.inf
        losses[cluster] = losses[:, cluster] = loss

    for cluster in range(len(moments)):
        measure(cluster)
    # Each row's least loss is kept, since one root may have thousands of leaves.
    least = losses.min(1, initial=np.inf)
    for _ in range(len(moments) - 1):
        absorbed = int(losses[kept := int(least.argmin())].argmin())
        yield kept, absorbed, float(losses[kept, absorbed])
        moments[kept] += moments[absorbed]
        fits[kept], alive[absorbed] = fit(moments[kept]), False
        is_stale = alive & (np.minimum(losses[kept], losses[absorbed]) == least)
        losses[absorbed] = losses[:, absorbed] = least[absorbed] = np.inf
        measure(kept)
        least = np.minimum(least, losses[kept])
        least[is_stale] = losses[is_stale].min(1)
