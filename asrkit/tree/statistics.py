"""Single-Gaussian statistics for each phonetic context that was seen."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_device, to_host
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import distinct_rows

_BLOCK_FRAMES = 16384


@dataclass(frozen=True)
class TreeStats:
    """Contexts are never enumerated, so sums merge by key. Trees are grown on the host.

    Attributes:
        events: [events, width + 1], sorted rows of context phones followed by the pdf class.
        moments: float64 [events, 1 + 2 dim] of Σ [1, x, x²].
    """

    events: np.ndarray
    moments: np.ndarray

    @classmethod
    def gather(cls, features: Tensor, frames: np.ndarray, events: np.ndarray) -> "TreeStats":
        """From the event of each of the chosen frames."""
        distinct, inverse = distinct_rows(events)
        sums = features.new_zeros((len(distinct), 2 * features.shape[1]), dtype=torch.float64)
        pairs = to_device(np.column_stack([frames, inverse]), features.device)

        def powers(block: Tensor) -> tuple[Tensor, Tensor]:
            values = features.index_select(0, block[:, 0]).double()
            return block[:, 1].contiguous(), torch.cat([values, values * values], 1)

        for rows, values in ordered_map(powers, pairs.split(_BLOCK_FRAMES)):
            sums.index_add_(0, rows, values)
        return cls(distinct, np.column_stack([np.bincount(inverse), to_host(sums)]))

    def __add__(self, other: "TreeStats") -> "TreeStats":
        events, inverse = distinct_rows(np.concatenate([self.events, other.events]))
        moments = np.concatenate([self.moments, other.moments])
        return TreeStats(events, sum_by_group(moments, inverse, len(events)))


def sum_by_group(moments: np.ndarray, groups: np.ndarray, num_groups: int) -> np.ndarray:
    """float64 [rows, columns] and each row's group -> [groups, columns]."""
    sums = torch.zeros((num_groups, moments.shape[1]), dtype=torch.float64)
    index = torch.from_numpy(np.ascontiguousarray(groups, np.int64))
    return sums.index_add_(0, index, torch.from_numpy(moments)).numpy()
