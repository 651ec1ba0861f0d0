"""The CPU's inner loops for `rows.py`, which says what they compute."""

import math

import numpy as np

from asrkit.kernels import lanes, simd
from asrkit.kernels.jit import kernel, leaf_kernel, vector_kernel
from asrkit.kernels.simd import LANES

_BLOCK_FRAMES = 128  # summed in float32, in the first-level cache


def sums_by_distance(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """float64 [rows, dim // 2 + 1, dim] of Σ_t weights[t, row] x_i x_(i + distance) mod dim.

    x is repeated with the periods dim and dim + 1. Lane by lane, their product then runs through
    one distance after the other.
    """
    dimension, rows = values.shape[1], weights.shape[1]
    distances = dimension // 2 + 1
    sums = np.zeros((rows, lanes.whole_lanes(distances * (dimension + 1))))
    shapes = [(_BLOCK_FRAMES, dimension + LANES)] * 2 + [(rows, _BLOCK_FRAMES)]
    scratch = (*shapes, (_BLOCK_FRAMES, LANES), (rows, LANES))
    values, weights = (np.ascontiguousarray(each, np.float32) for each in (values, weights))
    _add_products(values, weights, tuple(lanes.aligned_zeros(*shape) for shape in scratch), sums)
    return sums[:, : distances * (dimension + 1)].reshape(rows, distances, -1)[:, :, :dimension]


@kernel
def _add_products(
    values: np.ndarray, weights: np.ndarray, scratch: tuple[np.ndarray, ...], sums: np.ndarray
) -> None:
    (short, long, factors, products, block), dimension, frame = scratch, values.shape[1], 0
    while frame < len(values):
        count = 0
        while frame < len(values) and count < _BLOCK_FRAMES:
            is_weighted = False  # silence often has no weight at all
            for row in range(len(factors)):
                factors[row, count] = weights[frame, row]
                is_weighted |= weights[frame, row] != 0
            if is_weighted:
                _repeat(values[frame], dimension, short[count])
                _repeat(values[frame], dimension + 1, long[count])
                count += 1
            frame += 1
        for column in range(0, sums.shape[1] if count else 0, LANES):
            first, second = column % dimension, column % (dimension + 1)
            for term in range(count):
                product = simd.load(short, term, first) * simd.load(long, term, second)
                simd.store(products, term, 0, product)
            lanes.multiply(factors, products[:count], block, np.int64(LANES))
            for row in range(len(sums)):
                lanes.add_to(sums[row, column : column + LANES], block[row])


@leaf_kernel
def _repeat(values: np.ndarray, period: int, result: np.ndarray) -> None:
    for start in range(0, len(result), period):
        rest = result[start:]
        for index in range(min(len(values), len(rest))):
            rest[index] = values[index]


@kernel
def sweep(
    transforms: np.ndarray,
    counts: np.ndarray,
    covariances: np.ndarray,
    targets: np.ndarray,
    cofactors: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Replace each row in turn by the best one, given the others.

    Of the two stationary points, the better has the sign of the slope. The cofactors then follow
    by Sherman and Morrison's formula. `scratch` is [2, columns], and all are contiguous float64.
    """
    rows, direction = transforms.shape[1], scratch[0]
    cofactor = scratch[1, :rows]
    for each in range(len(transforms)):
        for row in range(rows):
            best, target, count = transforms[each, row], targets[each, row], counts[each]
            for index in range(rows):
                cofactor[index] = cofactors[each, row, index]
            for index in range(len(direction)):  # a covariance is symmetric
                direction[index] = _dot(cofactor, covariances[each, row, index])
            curvature, slope = _dot(cofactor, direction), _dot(cofactor, target)
            root = math.copysign(np.sqrt(slope * slope + 4 * curvature * count), slope)
            step = 2 * count / (root + slope)
            for index in range(len(best)):
                best[index] = target[index] + direction[index] * step
            scale = 1 / _dot(cofactor, best)
            for other in range(row + 1, rows):  # the sweep has no more use for those before
                later = cofactors[each, other]
                overlap = _dot(later, best) * scale
                for index in range(rows):
                    later[index] -= overlap * cofactor[index]


@vector_kernel
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    """Over the length of the first."""
    total = 0.0
    for index in range(len(first)):
        total += first[index] * second[index]
    return total
