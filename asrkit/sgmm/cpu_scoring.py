"""Scoring an SGMM on the CPU, one group of pdfs on two frames at a time.

Each SIMD lane is a selected Gaussian of one of the frames. A group's sub-states are scored when a
search first reaches one of its pdfs, and its other pdfs only weigh them anew.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from torch import Tensor

from asrkit import simd
from asrkit.gmm.cpu_scoring import exp_lanes
from asrkit.jit import inline_kernel, kernel, vector_kernel
from asrkit.seam import OnDemand
from asrkit.simd import LANES

_FRAMES = 2
MOST_SELECTED = LANES // _FRAMES
_NOTHING = -1e30

# The rows of a context, each an array's address and shape.
_NORMALIZERS, _VECTORS, _LOG_TOTALS, _WEIGHTS, _GROUPS, _OFFSETS, _WEIGHT_OFFSETS = range(7)
_PROJECTIONS, _SELECTION, _STAMPS, _PEAKS, _LIKELIHOODS, _SCRATCH, _TILE, _ARRAYS = range(7, 15)


class Tables(NamedTuple):
    """Those of `Sgmm`. The first four are float32 matrices, and the rest int64 vectors."""

    normalizers: np.ndarray
    vectors: np.ndarray
    log_totals: np.ndarray
    substate_weights: np.ndarray
    groups: np.ndarray
    offsets: np.ndarray
    weight_offsets: np.ndarray


def score_on_demand(
    tables: Tables, z: Tensor, own: Tensor, selection: np.ndarray, columns: int
) -> OnDemand:
    """From what `Sgmm.project` gives."""
    frames, selected, size = z.shape
    padded, num_groups = frames + -frames % _FRAMES, len(tables.offsets) - 1
    lanes = torch.zeros((padded, MOST_SELECTED, size + 1))
    lanes[:, :, size] = _NOTHING
    lanes[:frames, :selected, :size], lanes[:frames, :selected, size] = z, own
    chosen = np.zeros((padded, MOST_SELECTED), np.int64)
    chosen[:frames, :selected] = selection
    arrays = (
        *tables[:_GROUPS],
        *(each[None] for each in tables[_GROUPS:]),
        lanes.view(-1, LANES, size + 1).mT.reshape(-1, LANES).numpy(),
        chosen.reshape(-1, LANES),
        np.full((1, num_groups), -1, np.int64),  # the frame at which each group was last scored
        np.empty((num_groups, _FRAMES), np.float32),
        np.empty((len(tables.vectors), _FRAMES), np.float32),
        np.empty((np.diff(tables.offsets).max() + 1, LANES), np.float32),
        np.empty((_FRAMES, columns), np.float32),
    )
    kept = [np.ascontiguousarray(array) for array in arrays]
    context = np.array([(each.__array_interface__["data"][0], *each.shape) for each in kept], "i8")
    address = context.__array_interface__["data"][0]
    return OnDemand(kept[_TILE], _callback().address, address, (context, kept))


def score_all(source: OnDemand, frames: int, pdfs: np.ndarray) -> np.ndarray:
    """[frames, pdfs], from a source with that many columns."""
    result = np.empty((frames, len(pdfs)), np.float32)
    _score_all(source.function, source.context, source.tile, pdfs.astype(np.int64), result)
    return result


@kernel
def _score_all(
    function: int, context: int, tile: np.ndarray, pdfs: np.ndarray, result: np.ndarray
) -> None:
    for start in range(0, len(result), _FRAMES):
        for column in range(len(pdfs)):
            simd.call_back(function, (context, start, pdfs[column], column))
            for row in range(min(_FRAMES, len(result) - start)):
                result[start + row, column] = tile[row, column]


@cache
def _callback() -> Any:
    return numba.cfunc("void(int64, int64, int64, int64)", cache=True)(_fill_column)


@inline_kernel
def _floats(context: np.ndarray, index: int) -> np.ndarray:
    shape = context[index, 1], context[index, 2]
    return numba.carray(simd.pointer(context[index, 0]), shape, np.float32)


@inline_kernel
def _indices(context: np.ndarray, index: int) -> np.ndarray:
    size = context[index, 1] * context[index, 2]
    return numba.carray(simd.pointer(context[index, 0]), (size,), np.uint64)


def _fill_column(address: int, start: int, pdf: int, column: int) -> None:
    context = numba.carray(simd.pointer(address), (_ARRAYS, 3), np.int64)
    group, offsets = _indices(context, _GROUPS)[pdf], _indices(context, _OFFSETS)
    first, stamps = offsets[group], _indices(context, _STAMPS)
    count = offsets[group + np.uint64(1)] - first
    likelihoods, peaks = _floats(context, _LIKELIHOODS), _floats(context, _PEAKS)[group]
    if stamps[group] != np.uint64(start):
        stamps[group] = start
        model = (
            _floats(context, _NORMALIZERS),
            _floats(context, _VECTORS),
            _floats(context, _LOG_TOTALS)[0],
        )
        frames = _floats(context, _PROJECTIONS), _indices(context, _SELECTION), start // _FRAMES
        _score_group(model, frames, first, count, _floats(context, _SCRATCH), likelihoods, peaks)
    weights, slot = _floats(context, _WEIGHTS)[0], _indices(context, _WEIGHT_OFFSETS)[pdf]
    for row in range(_FRAMES):
        total = np.float32(0)
        for index in range(count):
            total += weights[slot + index] * likelihoods[first + index, row]
        _floats(context, _TILE)[row, column] = peaks[row] + math.log(total)


@vector_kernel
def _score_group(
    model: tuple[np.ndarray, np.ndarray, np.ndarray],
    frames: tuple[np.ndarray, np.ndarray, int],
    first: Any,
    count: Any,
    scratch: np.ndarray,
    likelihoods: np.ndarray,
    peaks: np.ndarray,
) -> None:
    """Each sub-state's likelihood, as a share of that of the group's best Gaussian, its peak."""
    (normalizers, vectors, log_totals), (projections, selection, tile) = model, frames
    for index in range(count):
        for lane in range(LANES):
            gaussian = selection[np.uint64(tile * LANES + lane)]
            scratch[index, lane] = normalizers[gaussian, first + index]
    size, last, start = vectors.shape[1], int(np.int64(count)) - 1, int(np.int64(first))
    own, peak = simd.load(projections, tile * (size + 1) + size), simd.spread(_NOTHING)
    for one in range(0, last + 1, 2):  # two sums at once hide each one's latency
        two = min(one + 1, last)
        a, b = vectors[start + one], vectors[start + two]
        sum_a = simd.load(scratch, one) + own - log_totals[start + one]
        sum_b = simd.load(scratch, two) + own - log_totals[start + two]
        for index in range(size):
            values = simd.load(projections, tile * (size + 1) + index)
            sum_a, sum_b = sum_a + values * a[index], sum_b + values * b[index]
        simd.store(scratch, one, sum_a)
        simd.store(scratch, two, sum_b)
        peak = simd.maximum(peak, simd.maximum(sum_a, sum_b))
    simd.store(scratch, last + 1, peak)
    for row in range(_FRAMES):
        best = np.float32(_NOTHING)
        for lane in range(MOST_SELECTED):
            best = max(best, scratch[count, row * MOST_SELECTED + lane])
        for lane in range(MOST_SELECTED):
            scratch[count, row * MOST_SELECTED + lane] = best
        peaks[row] = best
    peak = simd.load(scratch, last + 1)
    for one in range(last + 1):
        simd.store(scratch, one, exp_lanes(simd.load(scratch, one) - peak))
    for index in range(count):
        for row in range(_FRAMES):
            total = np.float32(0)
            for lane in range(MOST_SELECTED):
                total += scratch[index, row * MOST_SELECTED + lane]
            likelihoods[first + index, row] = total
