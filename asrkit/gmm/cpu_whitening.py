"""The CPU's inner loop for full covariances: whitening a tile of frames, and summing squares.

A Gaussian's row is its peak, then its affine whitening matrix in bands of `_BAND` outputs. Each
band is stored column by column, and stops where the triangle does.
"""

import numpy as np

from asrkit.kernels import simd
from asrkit.kernels.jit import kernel

_BAND = 4


def whitening_rows(peaks: np.ndarray, means: np.ndarray, factors: np.ndarray) -> np.ndarray:
    count, dimension = means.shape
    offsets = -np.einsum("gij,gj->gi", factors, means, dtype=np.float64)
    affine = np.zeros((count, 1 + dimension, dimension + -dimension % _BAND), np.float32)
    affine[:, 0, :dimension], affine[:, 1:, :dimension] = offsets, factors.swapaxes(1, 2)
    bands = (
        affine[:, : 1 + start + _BAND, start : start + _BAND].reshape(count, -1)
        for start in range(0, dimension, _BAND)
    )
    return np.ascontiguousarray(np.column_stack([peaks, *bands]), np.float32)


@kernel
def score_whitened(
    row: np.ndarray, dimension: int, tile: np.ndarray, result: np.ndarray, place: int
) -> None:
    """Write a Gaussian's scores of the frames in `tile[1 : 1 + dimension]` to `result[place]`."""
    score = simd.spread(row[0])
    # Unsigned indices spare the test for negative ones.
    at, step = np.uint64(1), np.uint64(_BAND)
    second, third, fourth = np.uint64(1), np.uint64(2), np.uint64(3)
    for start in range(0, dimension, _BAND):
        a, b = simd.spread(row[at]), simd.spread(row[at + second])
        c, d = simd.spread(row[at + third]), simd.spread(row[at + fourth])
        at += step
        for index in range(1, 1 + min(start + _BAND, dimension)):
            values = simd.load(tile, index, 0)
            a, b = a + values * row[at], b + values * row[at + second]
            c, d = c + values * row[at + third], d + values * row[at + fourth]
            at += step
        score = score - (a * a + b * b + c * c + d * d) * 0.5
    simd.store(result, place, 0, score)
