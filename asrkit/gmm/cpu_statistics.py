"""Sums over the frames of each pdf on the CPU, for diagonal GMMs.

A tile of one pdf's frames is gathered, scored, shared out and summed without leaving the cache.
`tiles.py` does the same in tensor operations, for any device and kind of mixture.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from asrkit.gmm.model import DiagonalGmm
from asrkit.gmm.tiles import LOG_POSTERIOR_FLOOR
from asrkit.kernels import lanes, simd
from asrkit.kernels.jit import kernel, leaf_kernel
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import offsets_of
from asrkit.kernels.simd import LANES
from asrkit.seam import Posteriors

_TILE_FRAMES = 64
_TASK_ENTRIES = 32768  # given to a thread at once
_MOST_SPANS = 8  # each goes through all the entries to find its own
_LINE_FLOATS, _AHEAD = 16, 8  # a cache line; how many entries early a frame is fetched


class _Problem(NamedTuple):
    natural: np.ndarray
    gaussian_offsets: np.ndarray  # of each pdf
    features: np.ndarray
    entry_offsets: np.ndarray  # of each pdf
    frames: np.ndarray  # of each entry
    weights: np.ndarray
    log_floor: float  # passed, as a cached kernel would keep an old value

    @classmethod
    def of(cls, model: DiagonalGmm, features: Tensor, posteriors: Posteriors) -> "_Problem":
        model.check_dimension(features)
        frames = np.ascontiguousarray(posteriors.frames.numpy())
        if len(posteriors.counts) > model.num_pdfs or frames.max(initial=-1) >= len(features):
            raise ValueError("the posteriors are of other frames or pdfs")
        mixtures = _floats(model.natural), model.offsets
        if np.isnan(mixtures[0]).any():  # which the lanes' maximum and exponential would hide
            raise ValueError("a Gaussian has a parameter that is not a number")
        entries = offsets_of(posteriors.counts), frames, _floats(posteriors.weights)
        return cls._make([*mixtures, _floats(features), *entries, LOG_POSTERIOR_FLOOR])


class _Tile(NamedTuple):
    """One thread's memory. A column is a frame."""

    frames: np.ndarray
    weights: np.ndarray  # [1, frames]
    expanded: np.ndarray  # [1 + 2 dim, frames]
    shares: np.ndarray  # [gaussians, frames], times the frames' weights
    scores: np.ndarray  # [1, frames], weighted
    operand: np.ndarray  # and `product`, for what is summed by the shares
    product: np.ndarray

    @classmethod
    def of(cls, problem: _Problem, operand: tuple[int, int], product_rows: int) -> "_Tile":
        terms, largest = problem.natural.shape[1], _largest(problem)
        matrices = (lanes.aligned_zeros(rows, _TILE_FRAMES) for rows in (1, terms, largest, 1))
        product = lanes.aligned_zeros(product_rows, lanes.whole_lanes(terms))
        frames = np.zeros(_TILE_FRAMES, np.int64)
        return cls._make([frames, *matrices, lanes.aligned_zeros(*operand), product])


def moments_in_parts(
    model: DiagonalGmm, features: Tensor, posteriors: Posteriors, observed: Tensor
) -> Iterator[tuple[slice, np.ndarray, float]]:
    """Runs of Gaussians, terms of their Σ γ [1, x, x²] for x in `observed`, and of Σ γ log p."""
    problem, values = _Problem.of(model, features, posteriors), _floats(observed)
    if values.shape != problem.features.shape:
        raise ValueError(f"observed features of shape {values.shape} do not match the others")
    terms, count = problem.natural.shape[1], len(problem.frames)

    def run(start: int) -> tuple[slice, np.ndarray, float]:
        stop = min(start + _TASK_ENTRIES, count)
        first, end = problem.entry_offsets.searchsorted([start, stop - 1], "right") - [1, 0]
        gaussians = slice(int(model.offsets[first]), int(model.offsets[end]))
        moments = np.zeros((gaussians.stop - gaussians.start, terms))
        tile = _Tile.of(problem, (_TILE_FRAMES, lanes.whole_lanes(terms)), _largest(problem))
        return gaussians, moments, _add_moments(problem, values, first, start, stop, tile, moments)

    return ordered_map(run, range(0, count, _TASK_ENTRIES))


def sums_by_frame(
    model: DiagonalGmm, features: Tensor, posteriors: Posteriors, rows: Tensor
) -> np.ndarray:
    """[frames, 1 + 2 dim] of Σ γ r over the Gaussians at each frame, each with its row r."""
    problem, terms = _Problem.of(model, features, posteriors), rows.shape[1]
    padded = np.pad(_floats(rows), [(0, 0), (0, lanes.whole_lanes(terms) - terms)])
    result = np.zeros((len(features), terms), np.float32)
    step = max(-(-len(result) // _MOST_SPANS), _TASK_ENTRIES)

    def run(start: int) -> None:
        tile = _Tile.of(problem, (_TILE_FRAMES, _largest(problem)), _TILE_FRAMES)
        _add_rows(problem, padded, start, start + step, tile, result)

    list(ordered_map(run, range(0, len(result), step)))
    return result


def _floats(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(), np.float32)


def _largest(problem: _Problem) -> int:
    return int(np.diff(problem.gaussian_offsets).max(initial=1))


@kernel
def _add_moments(
    problem: _Problem,
    observed: np.ndarray,
    pdf: int,
    start: int,
    stop: int,
    tile: _Tile,
    moments: np.ndarray,
) -> float:
    """Of those entries. The first is `pdf`'s, and so is the first row of `moments`."""
    offsets, dimension = problem.gaussian_offsets, observed.shape[1]
    base, score = offsets[pdf], 0.0
    while start < stop:
        while problem.entry_offsets[pdf + 1] <= start:
            pdf += 1
        count = min(problem.entry_offsets[pdf + 1], stop, start + _TILE_FRAMES) - start
        for lane in range(count):
            tile.frames[lane] = problem.frames[start + lane]
            tile.weights[0, lane] = problem.weights[start + lane]
            _fetch(problem.features, problem.frames[min(start + lane + _AHEAD, stop - 1)])
            values, row = observed[tile.frames[lane]], tile.operand[lane]
            linear, squares = row[1:], row[1 + dimension :]
            row[0] = 1
            for index in range(dimension):
                linear[index], squares[index] = values[index], values[index] * values[index]
        size = _share(problem, pdf, count, tile)
        lanes.multiply(tile.shares[:size], tile.operand[:count], tile.product, moments.shape[1])
        for gaussian in range(size):
            lanes.add_to(moments[offsets[pdf] - base + gaussian], tile.product[gaussian])
        for lane in range(count):
            score += tile.scores[0, lane]
        start += count
    return score


@kernel
def _add_rows(
    problem: _Problem, rows: np.ndarray, start: int, stop: int, tile: _Tile, result: np.ndarray
) -> None:
    """For the entries of those frames."""
    for pdf in range(len(problem.entry_offsets) - 1):
        entry, end = problem.entry_offsets[pdf], problem.entry_offsets[pdf + 1]
        while entry < end:
            count = 0
            while entry < end and count < _TILE_FRAMES:
                frame = tile.frames[count] = problem.frames[entry]
                tile.weights[0, count] = problem.weights[entry]
                if start <= frame < stop:
                    _fetch(problem.features, frame)
                    _fetch(result, frame)
                    count += 1
                entry += 1
            first, size = problem.gaussian_offsets[pdf], _share(problem, pdf, count, tile)
            for lane in range(count):
                for gaussian in range(size):
                    tile.operand[lane, gaussian] = tile.shares[gaussian, lane]
            own = rows[first : first + size]
            lanes.multiply(tile.operand[:count], own, tile.product, result.shape[1])
            for lane in range(count):
                lanes.add_to(result[tile.frames[lane]], tile.product[lane])


@kernel
def _share(problem: _Problem, pdf: int, count: int, tile: _Tile) -> int:
    """Share the tile's first frames among the pdf's Gaussians. Returns how many those are."""
    natural = problem.natural[problem.gaussian_offsets[pdf] : problem.gaussian_offsets[pdf + 1]]
    dimension, expanded, shares = problem.features.shape[1], tile.expanded, tile.shares
    for lane in range(count):
        values = problem.features[tile.frames[lane]]
        for index in range(dimension):
            expanded[1 + index, lane] = values[index]
    for column in range(0, count, LANES):
        simd.store(expanded, 0, column, simd.spread(1.0))
        for index in range(1, 1 + dimension):
            linear = simd.load(expanded, index, column)
            simd.store(expanded, dimension + index, column, linear * linear)
    lanes.multiply(natural, expanded, shares, count)
    for column in range(0, count, LANES):
        peak, total = lanes.peak(shares, len(natural), column), simd.spread(0.0)
        for row in range(len(natural)):
            behind = simd.load(shares, row, column) - peak
            share = lanes.exp(simd.maximum(problem.log_floor, behind))
            simd.store(shares, row, column, share)
            total = total + share
        weights = simd.load(tile.weights, 0, column)
        simd.store(tile.scores, 0, column, (peak + lanes.log(total)) * weights)
        scale = weights / total
        for row in range(len(natural)):
            simd.store(shares, row, column, simd.load(shares, row, column) * scale)
    return len(natural)


@leaf_kernel
def _fetch(matrix: np.ndarray, row: int) -> None:
    """A pdf's frames lie all over the batch, so without this most of the time is spent waiting."""
    for column in range(0, matrix.shape[1] + _LINE_FLOATS - 1, _LINE_FLOATS):
        simd.prefetch(matrix, row * matrix.shape[1] + column)
