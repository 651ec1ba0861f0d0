"""Scoring GMMs on the CPU, one pdf on a tile of frames at a time.

Each SIMD lane is a frame, so a mixture of any size fills the vectors, and its products never leave
the first-level cache. A search can therefore ask for just the pdfs that it reaches. bfloat16 does
two products for the price of one, as the quantised scoring of Rybach et al. (2009) does.
"""

from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np

from asrkit import simd
from asrkit.gmm.cpu_whitening import score_whitened, whitening_rows
from asrkit.jit import inline_kernel, kernel, leaf_kernel
from asrkit.seam import OnDemand
from asrkit.simd import LANES, Lanes

_AT_ONCE = simd.lanes_in_registers()  # Gaussians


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

    def scratch(self) -> np.ndarray:
        """Room for a tile of features and a mixture's products, starting on a cache line."""
        memory = np.empty((self.rows.shape[1] + self.largest + 1) * LANES, np.float32)
        start = -memory.__array_interface__["data"][0] // memory.itemsize % 16
        return memory[start : start - LANES].reshape(-1, LANES)


def score_all(mixtures: Mixtures, features: np.ndarray, pdfs: np.ndarray | None) -> np.ndarray:
    """Log-likelihoods [frames, pdfs] of contiguous float32 features."""
    every = np.arange(len(mixtures.offsets) - 1)
    chosen = every if pdfs is None else every[pdfs]
    result = np.empty((len(features), len(chosen)), np.float32)
    _score_all(mixtures, features, chosen, mixtures.scratch(), result)
    return result


def score_on_demand(mixtures: Mixtures, features: np.ndarray, columns: int) -> OnDemand:
    # An odd number of cache lines in a row keeps a column's cells from evicting one another.
    tile = np.empty((LANES, (columns // 16 + 1 | 1) * 16), np.float32)
    arrays = mixtures.rows, mixtures.offsets[:, None], features, mixtures.scratch(), tile
    places = [(array.__array_interface__["data"][0], *array.shape) for array in arrays]
    settings = mixtures.paired, mixtures.largest, mixtures.full_dimension
    context = np.array([*places, settings, (-1, 0, 0)], np.int64)  # last, the tile's first frame
    address = context.__array_interface__["data"][0]
    return OnDemand(tile, _callback().address, address, (context, arrays))


@cache
def _callback() -> Any:
    return numba.cfunc("void(int64, int64, int64, int64)", cache=True)(_fill_column)


def _fill_column(address: int, start: int, pdf: int, column: int) -> None:
    context = numba.carray(simd.pointer(address), (7, 3), np.int64)
    offsets = numba.carray(simd.pointer(context[1, 0]), (context[1, 1],), np.int64)
    mixtures = Mixtures(
        _matrix(context, 0), offsets, context[5, 0] != 0, context[5, 1], context[5, 2]
    )
    scratch = _matrix(context, 3)
    if context[6, 0] != start:
        context[6, 0] = start
        _expand(_matrix(context, 2), start, mixtures.paired, scratch)
    _score_column(mixtures, pdf, scratch, _matrix(context, 4), 0, column)


@inline_kernel
def _matrix(context: np.ndarray, index: int) -> np.ndarray:
    shape = context[index, 1], context[index, 2]
    return numba.carray(simd.pointer(context[index, 0]), shape, np.float32)


@kernel
def _score_all(
    mixtures: Mixtures,
    features: np.ndarray,
    pdfs: np.ndarray,
    scratch: np.ndarray,
    result: np.ndarray,
) -> None:
    for start in range(0, len(features), LANES):
        _expand(features, start, mixtures.paired, scratch)
        for column in range(len(pdfs)):
            _score_column(mixtures, pdfs[column], scratch, result, start, column)


@kernel
def _expand(features: np.ndarray, start: int, paired: bool, tile: np.ndarray) -> None:
    """Write x and x² of a tile of frames to rows from 1 on. The last frame fills spare lanes."""
    dimension = features.shape[1]
    for lane in range(LANES):
        frame = min(start + lane, len(features) - 1)
        for index in range(dimension):
            value = features[frame, index]
            if paired:
                pair = _bfloat16(value) | _bfloat16(value * value) << 16
                tile[1 + index, lane] = np.uint32(pair).view(np.float32)
            else:
                tile[1 + index, lane], tile[1 + dimension + index, lane] = value, value * value


@leaf_kernel
def _bfloat16(value: np.float32) -> int:
    return (int(np.float32(value).view(np.uint32)) + 0x8000) >> 16


@kernel
def _score_column(
    mixtures: Mixtures, pdf: int, scratch: np.ndarray, result: np.ndarray, start: int, column: int
) -> None:
    rows, first, last = mixtures.rows, mixtures.offsets[pdf], mixtures.offsets[pdf + 1]
    products = place = rows.shape[1]
    while mixtures.full_dimension and first < last:
        score_whitened(rows[first], mixtures.full_dimension, scratch, place)
        first, place = first + 1, place + 1
    while first < last:
        left = last - first
        count = min(3 if left in (5, 6) else left, _AT_ONCE)  # one or two at the end run slowly
        if mixtures.paired:
            _multiply_some(rows, first, count, True, scratch, place)
        else:
            _multiply_some(rows, first, count, False, scratch, place)
        first, place = first + count, place + count
    simd.store(scratch, 0, _log_sum(scratch, products, place))
    for lane in range(min(LANES, len(result) - start)):
        result[np.uint64(start + lane), np.uint64(column)] = scratch[0, lane]


@leaf_kernel
def _multiply_some(
    rows: np.ndarray, first: int, count: int, paired: bool, scratch: np.ndarray, place: int
) -> None:
    """With a constant count, the compiler drops the sums that are not needed."""
    if count == 4:
        _multiply(rows, first, np.int64(4), paired, scratch, place)
    elif count == 3:
        _multiply(rows, first, np.int64(3), paired, scratch, place)
    else:
        _multiply(rows, first, min(count, 2), paired, scratch, place)


@leaf_kernel
def _multiply(
    rows: np.ndarray, first: int, count: Any, paired: bool, scratch: np.ndarray, place: int
) -> None:
    """Write the weighted log-likelihoods of up to four Gaussians to the rows from `place` on."""
    last = count - 1
    a, b = rows[first], rows[first + min(1, last)]
    c, d = rows[first + min(2, last)], rows[first + last]
    sum_a, sum_b = simd.spread(a[0]), simd.spread(b[0])
    sum_c, sum_d = simd.spread(c[0]), simd.spread(d[0])
    for index in range(1, rows.shape[1]):
        values = simd.load(scratch, index)
        sum_a, sum_b = _add(sum_a, values, a[index], paired), _add(sum_b, values, b[index], paired)
        sum_c, sum_d = _add(sum_c, values, c[index], paired), _add(sum_d, values, d[index], paired)
    simd.store(scratch, place, sum_a)
    if count > 1:
        simd.store(scratch, place + 1, sum_b)
    if count > 2:
        simd.store(scratch, place + 2, sum_c)
    if count > 3:
        simd.store(scratch, place + 3, sum_d)


@leaf_kernel
def _add(total: Lanes, values: Lanes, factor: np.float32, paired: bool) -> Lanes:
    return simd.add_pair_products(total, values, factor) if paired else total + values * factor


@leaf_kernel
def _log_sum(rows: np.ndarray, first: int, last: int) -> Lanes:
    peak, total = simd.load(rows, first), simd.spread(0.0)
    for row in range(first + 1, last):
        peak = simd.maximum(peak, simd.load(rows, row))
    for row in range(first, last):
        total = total + exp_lanes(simd.load(rows, row) - peak)
    return peak + _log(total)


# libm has no exp and log for vectors. These are within 2e-7.


@leaf_kernel
def exp_lanes(value: Lanes) -> Lanes:
    """e^value for value <= 0, as 2^whole × a Taylor series in the remainder."""
    value = simd.maximum(value, -80.0)
    whole = simd.floor(value * 1.442695041 + 0.5)
    rest = value - whole * 0.693147181
    series = ((rest * (1 / 720) + 1 / 120) * rest + 1 / 24) * rest + 1 / 6
    return (((series * rest + 0.5) * rest + 1.0) * rest + 1.0) * simd.power_of_two(whole)


@leaf_kernel
def _log(value: Lanes) -> Lanes:
    """ln(value) for value >= 1, as exponent × ln 2 + 2 artanh((m - 1) / (m + 1)), m near 1."""
    exponent = simd.nearest_exponent(value)
    mantissa = value * simd.power_of_two(0.0 - exponent)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    square = ratio * ratio
    series = (square * (2 / 7) + 2 / 5) * square + 2 / 3
    return (series * square + 2.0) * ratio + exponent * 0.69314718
