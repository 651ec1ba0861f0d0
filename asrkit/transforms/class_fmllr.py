"""fMLLR with regression classes: each class of pdfs sees the features through its own transform.

Gales, "Maximum likelihood linear transformations for HMM-based speech recognition", 1998.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import affine_map, to_device
from asrkit.features.affine import log_determinants
from asrkit.gmm.model import Gmm
from asrkit.gmm.statistics import frame_targets
from asrkit.kernels.ragged import rows_of
from asrkit.seam import Posteriors
from asrkit.transforms.fmllr import FmllrEstimate, FmllrOptions, FmllrStats, estimate_fmllr
from asrkit.transforms.regression_tree import RegressionTree


@dataclass(frozen=True)
class ClassTransformed:
    """A model behind its classes' transforms. It implements `seam.FrameModel`."""

    model: Gmm
    classes: np.ndarray  # [pdfs]
    transforms: Tensor  # [classes, dim, dim + 1]

    @property
    def num_pdfs(self) -> int:
        return self.model.num_pdfs

    def __call__(self, features: Tensor, pdfs: np.ndarray | None = None) -> Tensor:
        """With each transform's log-determinant, without which the classes would not compare."""
        pdfs = np.arange(self.num_pdfs) if pdfs is None else pdfs
        classes, jacobians, parts = self.classes[pdfs], log_determinants(self.transforms), []
        for each in np.unique(classes).tolist():
            matrix = self.transforms[each]
            moved = affine_map(matrix, features)
            parts.append(self.model(moved, pdfs[classes == each]).add_(jacobians[each]))
        places = to_device(np.argsort(np.argsort(classes, kind="stable")), features.device)
        return torch.cat(parts, dim=1).gather(1, places.expand(len(features), -1))

    def on_demand(self, features: Tensor, columns: int) -> None:
        return None


def estimate_class_fmllr(
    model: Gmm,
    features: Tensor,
    posteriors: Posteriors,
    tree: RegressionTree,
    class_frames: float,
    options: FmllrOptions,
) -> tuple[FmllrEstimate, np.ndarray]:
    """For one speaker. The estimate has a transform for each class; also returns each pdf's."""
    # Each entry becomes a frame of its own, as a frame may have entries in several classes.
    values = features.index_select(0, posteriors.frames)
    places = torch.arange(len(values), device=values.device)
    targets = frame_targets(
        model, values, Posteriors(places, posteriors.weights, posteriors.counts)
    )
    leaves = tree.leaves[rows_of(posteriors.counts)]
    order = to_device(np.argsort(leaves, kind="stable"), values.device)
    sizes = np.bincount(leaves, minlength=len(tree.parents))
    by_node = FmllrStats.gather(values[order], targets[order], sizes)
    stats, classes = tree.pooled(by_node, max(class_frames, 1))
    return estimate_fmllr(stats, options), classes
