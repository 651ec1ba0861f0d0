"""A tree of classes of pdfs, in which a speaker gets as many transforms as their speech supports.

Gales, "The generation and use of regression class trees for MLLR adaptation", 1996.
"""

from typing import NamedTuple

import numpy as np

from asrkit.devices import to_device, to_host
from asrkit.gmm.model import Gmm
from asrkit.transforms.fmllr import FmllrStats

_LLOYD_ITERATIONS = 10


class RegressionTree(NamedTuple):
    """Node 0 is the root, and a node comes after its parent."""

    parents: np.ndarray  # [nodes]; -1 for the root
    leaves: np.ndarray  # [pdfs], the node of each

    def under(self) -> np.ndarray:
        """bool [nodes, nodes]: whether the second is the first or lies below it."""
        under = np.eye(len(self.parents), dtype=bool)
        for node in range(len(self.parents) - 1, 0, -1):
            under[self.parents[node]] |= under[node]
        return under

    def pooled(self, stats: FmllrStats, min_frames: float) -> tuple[FmllrStats, np.ndarray]:
        """From statistics by node, those of the classes to use, and the class of each pdf.

        A pdf takes the lowest node above it that has enough frames under it, or else the root.
        """
        under = self.under()
        is_enough = under @ to_host(stats.counts) >= min_frames
        lowest = (np.arange(len(under))[:, None] * (under & is_enough[:, None])).max(0)
        nodes, classes = np.unique(lowest[self.leaves], return_inverse=True)
        members = to_device(under[nodes].astype(np.float64), stats.counts.device)
        sums = [
            (members @ each.reshape(len(under), -1)).view(len(nodes), *each.shape[1:])
            for each in stats.tensors()
        ]
        return FmllrStats(*sums), classes


def grow_regression_tree(model: Gmm, silence_pdfs: np.ndarray, classes: int) -> RegressionTree:
    """Silence is split from speech first. After that, the class whose means are most spread out."""
    weights, means, variances = model.moments()
    centres = model.sum_by_pdf(weights[:, None] * means)
    points = to_host(centres / variances.mean(0).sqrt())
    parents, leaves = [-1], np.zeros(model.num_pdfs, np.int64)
    spreads = {0: _spread(points)}
    while len(spreads) < classes and max(spreads.values()) > 0:
        node = max(spreads, key=spreads.__getitem__)
        members = np.flatnonzero(leaves == node)
        is_second = np.isin(members, silence_pdfs)
        if is_second.all() or not is_second.any():
            is_second = _halve(points[members])
        del spreads[node]
        for part in members[~is_second], members[is_second]:
            leaves[part], spreads[len(parents)] = len(parents), _spread(points[part])
            parents.append(node)
    return RegressionTree(np.array(parents), leaves)


def _spread(points: np.ndarray) -> float:
    spread = float(points.var(0).sum() * len(points))
    return spread if spread > 1e-9 else 0.0


def _halve(points: np.ndarray) -> np.ndarray:
    """Two means, started along the principal axis. The first point is in the first half."""
    centred = points - points.mean(0)
    is_second = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1] > 0
    for _ in range(_LLOYD_ITERATIONS):
        first, second = points[~is_second].mean(0), points[is_second].mean(0)
        is_second = (points - (first + second) / 2) @ (second - first) > 0
    return is_second ^ is_second[0]
