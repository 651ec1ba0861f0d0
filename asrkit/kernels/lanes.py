"""Arithmetic for kernels, in SIMD lanes: small matrix products, and exp and log.

The products are too small for BLAS, whose calls would take longer than they do.
"""

from typing import Any

import numpy as np

from asrkit.kernels import simd
from asrkit.kernels.jit import kernel, leaf_kernel
from asrkit.kernels.simd import LANES, Lanes

Index = int | np.int64  # a constant is passed as the latter, or it would get a kernel of its own

_ROWS = 6  # whose sums fit the registers, beside their operands
_CACHE_LINE = 64


def whole_lanes(count: int) -> int:
    return count + -count % LANES


def aligned_zeros(rows: int, columns: int) -> np.ndarray:
    """A float32 matrix that starts on a cache line, as numpy's own do not."""
    memory = np.zeros(rows * columns + _CACHE_LINE, np.float32)
    start = -memory.ctypes.data % _CACHE_LINE // memory.itemsize
    return memory[start : start + rows * columns].reshape(rows, columns)


@kernel
def multiply(left: np.ndarray, right: np.ndarray, result: np.ndarray, columns: Index) -> None:
    """Write `left[:, : len(right)] @ right[:, :columns]` to the corner of `result`.

    All are contiguous float32. Whole lanes are read and written, so there must be room for them.
    """
    for column in range(0, columns, LANES):
        _multiply_lanes(left, right, result, column, False)


@kernel
def multiply_pairs(left: np.ndarray, right: np.ndarray, result: np.ndarray) -> None:
    """Likewise for one set of lanes, where each term but the first is two bfloat16 products."""
    _multiply_lanes(left, right, result, np.int64(0), True)


@leaf_kernel
def _multiply_lanes(
    left: np.ndarray, right: np.ndarray, result: np.ndarray, column: Index, paired: bool
) -> None:
    """Rows go in even groups, as a group of one or two takes as long as one of four."""
    first, matrices = 0, (left, right, result)
    for groups in range((len(left) + _ROWS - 1) // _ROWS, 0, -1):
        count = (len(left) - first + groups - 1) // groups
        # With a constant count, the compiler drops the sums that are not needed.
        if count == 6:
            _multiply_rows(matrices, first, np.int64(6), column, paired)
        elif count == 5:
            _multiply_rows(matrices, first, np.int64(5), column, paired)
        else:
            _multiply_rows(matrices, first, min(count, 4), column, paired)
        first += count


@leaf_kernel
def _multiply_rows(
    matrices: tuple[np.ndarray, ...], first: int, count: Any, column: Index, paired: bool
) -> None:
    """A row past the last is the last again."""
    (left, right, result), last = matrices, first + count - 1
    b, c, d = min(first + 1, last), min(first + 2, last), min(first + 3, last)
    e, f = min(first + 4, last), last
    row_a, row_b, row_c = left[np.uint64(first)], left[np.uint64(b)], left[np.uint64(c)]
    row_d, row_e, row_f = left[np.uint64(d)], left[np.uint64(e)], left[np.uint64(f)]
    values = simd.load(right, 0, column)
    sum_a, sum_b, sum_c = values * row_a[0], values * row_b[0], values * row_c[0]
    sum_d, sum_e, sum_f = values * row_d[0], values * row_e[0], values * row_f[0]
    for term in range(1, len(right)):
        values = simd.load(right, term, column)
        sum_a = _add(sum_a, values, row_a[term], paired)
        sum_b = _add(sum_b, values, row_b[term], paired)
        sum_c = _add(sum_c, values, row_c[term], paired)
        sum_d = _add(sum_d, values, row_d[term], paired)
        sum_e = _add(sum_e, values, row_e[term], paired)
        sum_f = _add(sum_f, values, row_f[term], paired)
    simd.store(result, first, column, sum_a)
    simd.store(result, b, column, sum_b)
    simd.store(result, c, column, sum_c)
    simd.store(result, d, column, sum_d)
    if count > 4:
        simd.store(result, e, column, sum_e)
    if count > 5:
        simd.store(result, f, column, sum_f)


@leaf_kernel
def _add(total: Lanes, values: Lanes, factor: np.float32, paired: bool) -> Lanes:
    return simd.add_pair_products(total, values, factor) if paired else total + values * factor


@leaf_kernel
def add_to(sums: np.ndarray, values: np.ndarray) -> None:
    """Over the length of `sums`. Numba's own `+=` on arrays allocates."""
    for index in range(len(sums)):
        sums[index] += values[index]


@leaf_kernel
def peak(rows: np.ndarray, count: int, column: int) -> Lanes:
    """The maximum of the first rows, in the lanes from `column` on."""
    highest = simd.load(rows, 0, column)
    for row in range(1, count):
        highest = simd.maximum(highest, simd.load(rows, row, column))
    return highest


# libm has no exp and log for vectors. These are within 2e-7.


@leaf_kernel
def exp(value: Lanes) -> Lanes:
    """e^value for value <= 0, as 2^whole × a Taylor series in the remainder."""
    value = simd.maximum(value, -80.0)
    whole = simd.floor(value * 1.442695041 + 0.5)
    rest = value - whole * 0.693147181
    series = ((rest * (1 / 720) + 1 / 120) * rest + 1 / 24) * rest + 1 / 6
    return (((series * rest + 0.5) * rest + 1.0) * rest + 1.0) * simd.power_of_two(whole)


@leaf_kernel
def log(value: Lanes) -> Lanes:
    """ln(value) for value >= 1, as exponent × ln 2 + 2 artanh((m - 1) / (m + 1)), m near 1."""
    exponent = simd.nearest_exponent(value)
    mantissa = value * simd.power_of_two(0.0 - exponent)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    square = ratio * ratio
    series = (square * (2 / 7) + 2 / 5) * square + 2 / 3
    return (series * square + 2.0) * ratio + exponent * 0.69314718
