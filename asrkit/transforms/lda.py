"""Linear discriminant analysis, with pdfs as the classes.

Haeb-Umbach and Ney, "Linear discriminant analysis for improved large vocabulary continuous speech
recognition", 1992.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from asrkit.devices import block_size, to_device
from asrkit.features.affine import Affine
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import rows_of
from asrkit.seam import Posteriors
from asrkit.statistics import Statistics

_BLOCK_FRAMES = 4096


@dataclass
class LdaStats(Statistics):
    counts: Tensor  # [classes]
    sums: Tensor  # [classes, dim]
    scatter: Tensor  # [dim, dim], of all classes together

    @classmethod
    def zeros(cls, classes: int, dimension: int, device: torch.device) -> "LdaStats":
        shapes = (classes,), (classes, dimension), (dimension, dimension)
        return cls(*(torch.zeros(shape, dtype=torch.float64, device=device) for shape in shapes))

    def accumulate(self, features: Tensor, posteriors: Posteriors) -> None:
        """Add a batch of features [frames, dim]."""
        classes = to_device(rows_of(posteriors.counts), features.device)
        step = block_size(_BLOCK_FRAMES, features.device)

        def weigh(entries: slice) -> tuple[slice, Tensor, Tensor]:
            values = features.index_select(0, posteriors.frames[entries]).double()
            weighted = values * posteriors.weights[entries, None]
            return entries, weighted, weighted.T @ values

        blocks = (slice(start, start + step) for start in range(0, len(classes), step))
        for entries, weighted, scatter in ordered_map(weigh, blocks):
            self.sums.index_add_(0, classes[entries], weighted)
            self.scatter += scatter
        self.counts.index_add_(0, classes, posteriors.weights.double())


def estimate_lda(stats: LdaStats) -> Affine:
    """The full matrix, most separating row first: unit variance within classes, and zero mean."""
    count = stats.counts.sum()
    mean = stats.sums.sum(0) / count
    class_means = stats.sums / stats.counts.clamp(min=1e-10)[:, None]
    explained = class_means.T @ stats.sums / count
    within, between = stats.scatter / count - explained, explained - torch.outer(mean, mean)
    # The floor keeps dimensions that repeat one another from being blown up.
    spreads, axes = torch.linalg.eigh(within)
    whiten = axes.T / spreads.maximum(1e-8 * spreads[-1]).clamp(min=1e-20).sqrt()[:, None]
    directions = torch.linalg.eigh(whiten @ between @ whiten.T)[1].flip(1)
    matrix = directions.T @ whiten
    return Affine(torch.cat([matrix, -(matrix @ mean)[:, None]], dim=1).float())
