"""Scoring GMMs on the CPU, one pdf on a tile of frames at a time.

Each SIMD lane is a frame, so a mixture of any size fills the vectors, and its products never leave
the first-level cache. A search can therefore ask for just the pdfs that it reaches. Frame t is in
lane t mod `LANES`, so the tile slides along with the search, and no lane is spent on the past.
bfloat16 does two products for the price of one, like the quantised scoring of Rybach et al. (2009).
"""

from typing import NamedTuple

import numba
import numpy as np

from asrkit.gmm.cpu_whitening import score_whitened, whitening_rows
from asrkit.kernels import lanes, simd
from asrkit.kernels.jit import c_function, inline_kernel, kernel, leaf_kernel
from asrkit.kernels.simd import LANES
from asrkit.seam import ON_DEMAND_SIGNATURE, OnDemand

# The rows of a context: five arrays' addresses and shapes, the settings, and how far the tile is.
_ROWS, _OFFSETS, _FEATURES, _SCRATCH, _TILE, _SETTINGS, _END, _CONTEXT = range(8)
_PDFS_AT_ONCE = 128  # whose parameters stay in the second-level cache while the frames pass
_FRAMES_AT_ONCE = 256


class Mixtures(NamedTuple):
    """Pdf p has the rows `offsets[p]:offsets[p + 1]`.

    `rows` are natural parameters. If `paired`, each float after the first holds a dimension's
    two coefficients in bfloat16. For full covariances they are `whitening_rows`, and
    `full_dimension` is not zero.
    """

    rows: np.ndarray
    offsets: np.ndarray
    paired: bool
    largest: int
    full_dimension: int

    @classmethod
    def of(cls, natural: np.ndarray, offsets: np.ndarray, bfloat16: bool) -> "Mixtures":
        rows = np.ascontiguousarray(natural, np.float32)
        if bfloat16:
            linear, quadratic = np.split((rows[:, 1:].view(np.uint32) + 0x8000) >> 16, 2, axis=1)
            rows = np.column_stack([rows[:, 0], (linear | quadratic << 16).view(np.float32)])
        return cls(rows, offsets, bfloat16, int(np.diff(offsets).max(initial=1)), 0)

    @classmethod
    def of_factors(
        cls, peaks: np.ndarray, means: np.ndarray, factors: np.ndarray, offsets: np.ndarray
    ) -> "Mixtures":
        full = cls.of(whitening_rows(peaks, means, factors), offsets, bfloat16=False)
        return full._replace(full_dimension=means.shape[1])


def score_all(mixtures: Mixtures, features: np.ndarray, pdfs: np.ndarray | None) -> np.ndarray:
    """Log-likelihoods [frames, pdfs] of contiguous float32 features."""
    every = np.arange(len(mixtures.offsets) - 1)
    chosen = every if pdfs is None else every[pdfs]
    result = np.empty((len(features), len(chosen)), np.float32)
    terms = _terms(mixtures, features.shape[1])
    tiles = lanes.aligned_zeros(_FRAMES_AT_ONCE // LANES * terms, LANES).reshape(-1, terms, LANES)
    products = lanes.aligned_zeros(mixtures.largest, LANES)
    _score_all(mixtures, features, chosen, tiles, products, result)
    return result


def score_on_demand(mixtures: Mixtures, features: np.ndarray, columns: int) -> OnDemand:
    # An odd number of cache lines in a row keeps a column's cells from evicting one another.
    tile = np.full((LANES, (columns // 16 + 1 | 1) * 16), np.nan, np.float32)
    scratch = lanes.aligned_zeros(_terms(mixtures, features.shape[1]) + mixtures.largest, LANES)
    arrays = mixtures.rows, mixtures.offsets[:, None], features, scratch, tile
    places = [(array.ctypes.data, *array.shape) for array in arrays]
    settings = mixtures.paired, mixtures.largest, mixtures.full_dimension
    context = np.array([*places, settings, (0, 0, 0)], np.int64)
    function = c_function(_fill_column, ON_DEMAND_SIGNATURE)
    return OnDemand(tile, function.address, context.ctypes.data, (context, arrays))


def _terms(mixtures: Mixtures, dimension: int) -> int:
    """Of [1, x, x²], where a pair counts as one."""
    return 1 + dimension * (1 if mixtures.paired else 2)


def _fill_column(address: int, frame: int, pdf: int, column: int) -> None:
    context = numba.carray(simd.pointer(address), (_CONTEXT, 3), np.int64)
    offsets = numba.carray(simd.pointer(context[_OFFSETS, 0]), (context[_OFFSETS, 1],), np.int64)
    paired, largest, full = context[_SETTINGS, 0], context[_SETTINGS, 1], context[_SETTINGS, 2]
    mixtures = Mixtures(_matrix(context, _ROWS), offsets, paired != 0, largest, full)
    scratch, scores = _matrix(context, _SCRATCH), _matrix(context, _TILE)
    tile, products = scratch[: len(scratch) - largest], scratch[len(scratch) - largest :]
    if context[_END, 0] < frame + LANES:
        first, context[_END, 0] = max(context[_END, 0], frame), frame + LANES
        _expand(_matrix(context, _FEATURES), first, frame + LANES, mixtures.paired, tile)
    _score(mixtures, pdf, tile, products)
    for lane in range(LANES):
        scores[lane, np.uint64(column)] = products[0, lane]


@inline_kernel
def _matrix(context: np.ndarray, index: int) -> np.ndarray:
    shape = context[index, 1], context[index, 2]
    return numba.carray(simd.pointer(context[index, 0]), shape, np.float32)


@kernel
def _score_all(
    mixtures: Mixtures,
    features: np.ndarray,
    pdfs: np.ndarray,
    tiles: np.ndarray,
    products: np.ndarray,
    result: np.ndarray,
) -> None:
    for first in range(0, len(features), _FRAMES_AT_ONCE):
        starts = range(first, min(first + _FRAMES_AT_ONCE, len(features)), LANES)
        for index, start in enumerate(starts):
            _expand(features, start, start + LANES, mixtures.paired, tiles[index])
        for left in range(0, len(pdfs), _PDFS_AT_ONCE):
            for index, start in enumerate(starts):
                for column in range(left, min(left + _PDFS_AT_ONCE, len(pdfs))):
                    _score(mixtures, pdfs[column], tiles[index], products)
                    for lane in range(min(LANES, len(result) - start)):
                        result[np.uint64(start + lane), np.uint64(column)] = products[0, lane]


@kernel
def _expand(features: np.ndarray, start: int, stop: int, paired: bool, tile: np.ndarray) -> None:
    """Write [1, x, x²] of those frames to their lanes. The last frame stands for any after it."""
    dimension = features.shape[1]
    for frame in range(start, stop):
        lane, values = np.uint64(frame % LANES), features[min(frame, len(features) - 1)]
        tile[0, lane] = 1
        for index in range(dimension):
            value = values[index]
            if paired:
                pair = _bfloat16(value) | _bfloat16(value * value) << 16
                tile[1 + index, lane] = np.uint32(pair).view(np.float32)
            else:
                tile[1 + index, lane], tile[1 + dimension + index, lane] = value, value * value


@leaf_kernel
def _bfloat16(value: np.float32) -> int:
    return (int(np.float32(value).view(np.uint32)) + 0x8000) >> 16


@leaf_kernel
def _score(mixtures: Mixtures, pdf: int, tile: np.ndarray, products: np.ndarray) -> None:
    """Leave the pdf's log-likelihoods in the first row of `products`."""
    rows = mixtures.rows[mixtures.offsets[pdf] : mixtures.offsets[pdf + 1]]
    if mixtures.full_dimension:
        for place in range(len(rows)):
            score_whitened(rows[place], mixtures.full_dimension, tile, products, place)
    elif mixtures.paired:
        lanes.multiply_pairs(rows, tile, products)
    else:
        lanes.multiply(rows, tile, products, np.int64(LANES))
    peak, total = lanes.peak(products, len(rows), 0), simd.spread(0.0)
    for row in range(len(rows)):
        total = total + lanes.exp(simd.load(products, row, 0) - peak)
    simd.store(products, 0, 0, peak + lanes.log(total))
