"""Grouping the pieces of a long recording by voice, so that each voice is adapted to on its own.

Each group is one Gaussian of full covariance, and groups merge while that improves the Bayesian
information criterion. Chen and Gopalakrishnan (1998), "Speaker, environment and channel change
detection and clustering via the Bayesian information criterion".
"""

from collections.abc import Sequence

import numpy as np

_PENALTY_WEIGHT = 3.0  # above the theory's 1, since neighbouring frames are not independent
_DIMENSIONS = 13  # that the weight suits
_SHORTEST_SECONDS = 2.0  # that define a covariance
_VARIANCE_FLOOR = 1e-4  # as a share of the recording's


def group_by_voice(pieces: Sequence[np.ndarray], frame_seconds: float) -> list[int]:
    """A label for each piece of features [frames, dim]. A very short one gets its neighbour's."""
    lengths = np.array([len(piece) for piece in pieces])
    judged = np.flatnonzero(lengths * frame_seconds >= _SHORTEST_SECONDS)
    if len(judged) < 2:
        return [0] * len(pieces)
    labels = _merge(_moments([pieces[index] for index in judged.tolist()]))
    nearest = np.abs(np.arange(len(pieces))[:, None] - judged).argmin(axis=1)
    return labels[nearest].tolist()


def _moments(pieces: list[np.ndarray]) -> np.ndarray:
    """[pieces, d + 1, d + 1]: the sums of ξ ξᵀ, for ξ = [1, the whitened principal components]."""
    frames = np.concatenate(pieces).astype(np.float64)
    frames -= frames.mean(axis=0)
    variances, axes = np.linalg.eigh(frames.T @ frames / len(frames))
    projection = (axes / np.sqrt(variances.clip(min=1e-10)))[:, -_DIMENSIONS:]
    extended = np.column_stack([np.ones(len(frames)), frames @ projection])
    parts = np.split(extended, np.cumsum([len(piece) for piece in pieces])[:-1])
    return np.stack([part.T @ part for part in parts])


def _costs(moments: np.ndarray) -> np.ndarray:
    """Each group's negative log-likelihood, up to a constant a frame."""
    counts, size = moments[:, 0, 0], moments.shape[1] - 1
    # The determinant of the mean of ξ ξᵀ is that of the covariance.
    floor = np.diag([0.0] + [_VARIANCE_FLOOR] * size)
    return counts / 2 * np.linalg.slogdet(moments / counts[:, None, None] + floor)[1]


def _merge(moments: np.ndarray) -> np.ndarray:
    count, size = len(moments), moments.shape[1] - 1
    penalty = _PENALTY_WEIGHT * size * (size + 3) / 4
    labels, costs = np.arange(count), _costs(moments)

    def losses_with(group: int) -> np.ndarray:
        joint = moments + moments[group]
        losses = _costs(joint) - costs - costs[group] - penalty * np.log(joint[:, 0, 0])
        is_other = (labels == np.arange(count)) & (labels != group)
        return np.where(is_other, losses, np.inf)

    losses = np.stack([losses_with(group) for group in range(count)])
    while losses.min() < 0:
        kept, gone = divmod(int(losses.argmin()), count)
        moments[kept] += moments[gone]
        costs[kept], labels[labels == gone] = _costs(moments[kept, None])[0], kept
        losses[gone] = losses[:, gone] = np.inf
        losses[kept] = losses[:, kept] = losses_with(kept)
    return labels
