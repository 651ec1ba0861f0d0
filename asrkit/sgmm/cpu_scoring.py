"""Scoring an SGMM on the CPU, a block of sub-states on a few frames at a time.

Each SIMD lane is a sub-state. A block is scored when a search first reaches one of its pdfs, and
its other pdfs only weigh the results anew. Those are kept as float64 likelihoods, so that weighing
takes no exponentials.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from torch import Tensor

from asrkit.kernels import lanes, simd
from asrkit.kernels.jit import c_function, inline_kernel, kernel
from asrkit.kernels.simd import LANES
from asrkit.seam import ON_DEMAND_SIGNATURE, OnDemand

_FRAMES = 4
_LN2 = math.log(2)
_RANGE = 1000  # in powers of two, either way from a frame's scale. Likelihoods saturate there.

# The rows of a context, each an array's address and shape.
_NORMALIZERS, _VECTORS, _WEIGHTS, _PDFS, _LOG_TOTALS, _PROJECTIONS, _OWN = range(7)
_SELECTION, _SCALES, _ENDS, _LIKELIHOODS, _SCRATCH, _TILE, _ARRAYS = range(7, 14)


class Tables(NamedTuple):
    """What an `Sgmm` has for all speakers, with its sub-states padded to whole blocks."""

    normalizers: np.ndarray  # [I × blocks, LANES]
    vectors: np.ndarray  # [blocks × S, LANES]
    weights: np.ndarray  # [1, all pdfs' weights]
    pdfs: np.ndarray  # [pdfs, 3] of the first sub-state, their number, and the first weight

    @classmethod
    def of(
        cls, normalizers: Tensor, vectors: Tensor, weights: Tensor, pdfs: np.ndarray
    ) -> "Tables":
        blocks = _in_blocks(vectors.T).view(vectors.shape[1], -1, LANES).transpose(0, 1)
        arrays = _in_blocks(normalizers), blocks.contiguous().view(-1, LANES), weights[None]
        return cls._make([*(each.numpy() for each in arrays), pdfs])


def _in_blocks(rows: Tensor) -> Tensor:
    """Unlike numpy's, torch's arrays start on a cache line."""
    return torch.nn.functional.pad(rows, (0, -rows.shape[1] % LANES)).reshape(-1, LANES)


def score_on_demand(
    tables: Tables, log_totals: Tensor, z: Tensor, own: Tensor, selection: np.ndarray, columns: int
) -> OnDemand:
    """From what `Sgmm.project` gives, and one speaker's `log_totals`."""
    (frames, selected, size), totals = z.shape, _in_blocks(log_totals).numpy()
    # The first sub-state's score stands for those of all.
    first = z.numpy() @ tables.vectors[:size, 0] + tables.normalizers[:: len(totals), 0][selection]
    scales = ((first + own.numpy()).max(1) / _LN2).clip(-1e15, 1e15).astype(np.int64)
    arrays = (
        *tables,
        totals,
        z.flatten(0, 1).numpy(),
        own.numpy(),
        selection.astype(np.int64) * len(totals),
        scales.reshape(frames, 1),
        np.zeros((len(totals), 1), np.int64),  # the frame up to which each block is scored
        np.ones((totals.size, _FRAMES)),
        lanes.aligned_zeros(_FRAMES * selected + 2, LANES),
        np.full((_FRAMES, columns), np.nan, np.float32),
    )
    kept = [np.ascontiguousarray(array) for array in arrays]
    context = np.array([(each.ctypes.data, *each.shape) for each in kept], np.int64)
    function = c_function(_fill_column, ON_DEMAND_SIGNATURE)
    return OnDemand(kept[_TILE], function.address, context.ctypes.data, (context, kept))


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


@inline_kernel
def _array(context: np.ndarray, index: int, kind: Any) -> np.ndarray:
    shape = context[index, 1], context[index, 2]
    return numba.carray(simd.pointer(context[index, 0]), shape, kind)


def _fill_column(address: int, start: int, pdf: int, column: int) -> None:
    context = numba.carray(simd.pointer(address), (_ARRAYS, 3), np.int64)
    pdfs, ends = _array(context, _PDFS, np.int64), _array(context, _ENDS, np.int64)
    first, count, slot = pdfs[pdf, 0], pdfs[pdf, 1], pdfs[pdf, 2]
    likelihoods = _array(context, _LIKELIHOODS, np.float64)
    scales = _array(context, _SCALES, np.int64)
    stop = latest = min(start + _FRAMES, len(scales))
    for block in range(first // LANES, (first + count - 1) // LANES + 1):
        if ends[block, 0] <= start:
            ends[block, 0] = latest
            model = (
                _array(context, _NORMALIZERS, np.float32),
                _array(context, _VECTORS, np.float32),
                _array(context, _LOG_TOTALS, np.float32),
            )
            frames = (
                _array(context, _PROJECTIONS, np.float32),
                _array(context, _OWN, np.float32),
                _array(context, _SELECTION, np.int64),
                scales,
            )
            scratch = _array(context, _SCRATCH, np.float32)
            _score_block(model, frames, range(start, latest), block, scratch, likelihoods)
        stop = min(stop, ends[block, 0])
    weights, tile = _array(context, _WEIGHTS, np.float32), _array(context, _TILE, np.float32)
    for frame in range(start, stop):
        row, total = np.uint64(frame % _FRAMES), 0.0
        for index in range(count):
            weight = weights[0, np.uint64(slot + index)]
            total += weight * likelihoods[np.uint64(first + index), row]
        tile[row, column] = math.log(total) + _LN2 * scales[frame, 0]


@kernel
def _score_block(
    model: tuple[np.ndarray, ...],
    frames: tuple[np.ndarray, ...],
    span: range,
    block: int,
    scratch: np.ndarray,
    likelihoods: np.ndarray,
) -> None:
    (normalizers, vectors, log_totals), (z, own, selection, scales) = model, frames
    size, selected, parts = z.shape[1], own.shape[1], scratch[-2:]
    for frame in span:
        for k in range(selected):  # the table is too large for the cache
            simd.prefetch(normalizers, LANES * (selection[frame, k] + block))
            simd.prefetch(normalizers, LANES * (selection[frame, k] + block) + LANES // 2)
    projections = z[span.start * selected : span.stop * selected]
    lanes.multiply(
        projections, vectors[block * size : (block + 1) * size], scratch, np.int64(LANES)
    )
    for frame in span:
        scores = scratch[(frame - span.start) * selected :]
        for k in range(selected):
            normalizer = simd.load(normalizers, selection[frame, k] + block, 0)
            simd.store(scores, k, 0, simd.load(scores, k, 0) + own[frame, k] + normalizer)
        peak, total = lanes.peak(scores, selected, 0), simd.spread(0.0)
        for k in range(selected):
            total = total + lanes.exp(simd.load(scores, k, 0) - peak)
        powers = (peak - simd.load(log_totals, block, 0)) * (1 / _LN2)
        whole = simd.floor(powers) + 1.0
        simd.store(parts, 0, 0, total * lanes.exp((powers - whole) * _LN2))
        simd.store(parts, 1, 0, whole)
        row = np.uint64(frame % _FRAMES)
        for lane in range(LANES):
            power = min(max(np.int64(parts[1, lane]) - scales[frame, 0], -_RANGE), _RANGE)
            factor = np.int64((power + 1023) << 52).view(np.float64)
            likelihoods[np.uint64(block * LANES + lane), row] = parts[0, lane] * factor
