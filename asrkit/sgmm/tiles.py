"""Products in which each row has a Gaussian of its own: rows are sorted into tiles by Gaussian."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from asrkit.devices import product, to_device
from asrkit.gmm.tiles import take_rows
from asrkit.kernels.ragged import offsets_of, ranges, rows_of

_FEWEST_ROWS, _MOST_ROWS = 16, 128


class Tiles(NamedTuple):
    gaussians: np.ndarray  # [tiles]
    rows: np.ndarray  # [tiles, length]; where a tile is not full, -1
    places: np.ndarray  # [rows], where each is in all the tiles end to end

    @classmethod
    def of(cls, gaussians: np.ndarray) -> "Tiles":
        counts = np.bincount(gaussians)
        # Padding wastes half a tile for each Gaussian, and each tile needs a copy of a matrix.
        typical = len(gaussians) / max(int(np.count_nonzero(counts)), 1)
        length = int(np.clip(8 * round(0.6 * typical**0.5), _FEWEST_ROWS, _MOST_ROWS))
        tiles = -(-counts // length)
        order = np.argsort(gaussians.astype(np.uint16), kind="stable")  # which is by radix
        slots = ranges(length * offsets_of(tiles)[:-1], counts)
        rows, places = np.full(length * tiles.sum(), -1), np.empty(len(order), np.int64)
        rows[slots], places[order] = order, slots
        return cls(rows_of(tiles), rows.reshape(-1, length), places)


def products_by_gaussian(gaussians: np.ndarray, left: Tensor, right: Tensor, count: int) -> Tensor:
    """[count, a, b] of Σ l rᵀ over each Gaussian's rows of `left` [n, a] and `right` [n, b]."""
    tiles, device = Tiles.of(gaussians), left.device
    rows = to_device(tiles.rows.clip(min=0), device)
    masked = take_rows(left, rows).mul_(to_device(tiles.rows[:, :, None] >= 0, device))
    products = product(masked.mT, take_rows(right, rows))
    sums = products.new_zeros((count, *products.shape[1:]))
    return sums.index_add_(0, to_device(tiles.gaussians, device), products)
