"""Scoring diagonal GMMs on the CPU.

A matrix product scores a block of Gaussians on a block of frames, and a compiled loop sums each
mixture while that block is still in the cache. Alignment calls this for every utterance, so the
bookkeeping is done on numpy arrays, where it costs least.
"""

import numpy as np
import torch

from asrkit.jit import brief_kernel, vector_kernel

_BLOCK_FRAMES, _BLOCK_GAUSSIANS = 512, 1024
_LANES = 16  # floats in the widest vector register, and in a cache line


def score_on_cpu(
    natural: np.ndarray, offsets: np.ndarray, features: np.ndarray, pdfs: np.ndarray | None
) -> np.ndarray:
    """Log-likelihoods [frames, pdfs], where pdf p has the rows `offsets[p]:offsets[p + 1]`."""
    sizes = offsets[1:] - offsets[:-1]
    if pdfs is not None:
        sizes = sizes[pdfs]
        chosen, chosen_offsets = (
            _aligned(sizes.sum(), natural.shape[1]),
            np.empty(len(pdfs) + 1, int),
        )
        _gather(natural, offsets[:-1][pdfs], sizes, chosen, chosen_offsets)
        natural, offsets = chosen, chosen_offsets
    result = np.empty((len(features), len(sizes)), np.float32)
    if not result.size:
        return result
    blocks = -(-len(features) // _BLOCK_FRAMES)
    width = _LANES * -(-len(features) // (blocks * _LANES))
    room = max(_BLOCK_GAUSSIANS * _BLOCK_FRAMES // width, int(sizes.max()))
    expanded, scores = _aligned(natural.shape[1], width), _aligned(min(room, len(natural)), width)
    expanded_tensor, scratch = torch.from_numpy(expanded), _aligned(2, width)
    for start in range(0, len(features), width):
        _expand(features[start : start + width], expanded)
        first = 0
        while first < len(sizes):
            last = int(offsets.searchsorted(offsets[first] + room, "right")) - 1
            rows = natural[offsets[first] : offsets[last]]
            products = torch.from_numpy(scores[: len(rows)])
            torch.mm(torch.from_numpy(rows), expanded_tensor, out=products)
            _log_sum_rows(
                scores, offsets[first : last + 1], result[start : start + width], first, scratch
            )
            first = last
    return result


def _aligned(rows: int, columns: int) -> np.ndarray:
    """Starts on a cache line: BLAS is faster there, and may round otherwise somewhere else."""
    memory = np.empty(rows * columns + _LANES, np.float32)
    start = -memory.__array_interface__["data"][0] // memory.itemsize % _LANES
    return memory[start : start + rows * columns].reshape(rows, columns)


@brief_kernel
def _gather(
    natural: np.ndarray,
    firsts: np.ndarray,
    sizes: np.ndarray,
    chosen: np.ndarray,
    offsets: np.ndarray,
) -> None:
    offsets[0] = 0
    for pdf in range(len(sizes)):
        offsets[pdf + 1] = offsets[pdf] + sizes[pdf]
        for row in range(sizes[pdf]):
            source, target = natural[firsts[pdf] + row], chosen[offsets[pdf] + row]
            for column in range(len(source)):
                target[column] = source[column]


@brief_kernel
def _expand(features: np.ndarray, expanded: np.ndarray) -> None:
    """Write [1, x, x²] as columns. Columns past the last frame are padding, for x = 0."""
    frames, dimension = features.shape
    for frame in range(expanded.shape[1]):
        expanded[0, frame] = 1
    for index in range(dimension):
        values, squares = expanded[1 + index], expanded[1 + dimension + index]
        for frame in range(len(values)):
            values[frame] = features[frame, index] if frame < frames else 0
        for frame in range(len(values)):
            squares[frame] = values[frame] * values[frame]


# libm's exp and log are calls, which stop a loop from being vectorised. These are within 2e-7.


@vector_kernel
def _exp(value: np.float32) -> np.float32:
    """e^value for value <= 0, as 2^whole × a Taylor series in the remainder."""
    value = max(value, np.float32(-80.0))
    whole = np.floor(value * np.float32(1.442695041) + np.float32(0.5))
    rest = value - whole * np.float32(0.693147181)
    series = np.float32(1 / 720) * rest + np.float32(1 / 120)
    series = series * rest + np.float32(1 / 24)
    series = series * rest + np.float32(1 / 6)
    series = series * rest + np.float32(1 / 2)
    series = (series * rest + np.float32(1)) * rest + np.float32(1)
    return series * np.int32((np.int32(whole) + 127) << 23).view(np.float32)


@vector_kernel
def _log(value: np.float32) -> np.float32:
    """ln(value) for value >= 1, as exponent × ln 2 + 2 artanh((m - 1) / (m + 1)), m near 1."""
    bits = np.float32(value).view(np.int32)
    exponent = np.int32(bits - 0x3F3504F3) >> 23  # the constant is 1/√2
    mantissa = np.int32(bits - (exponent << 23)).view(np.float32)
    ratio = (mantissa - np.float32(1)) / (mantissa + np.float32(1))
    square = ratio * ratio
    series = (np.float32(2 / 7) * square + np.float32(2 / 5)) * square + np.float32(2 / 3)
    return (series * square + np.float32(2)) * ratio + np.float32(exponent) * np.float32(0.69314718)


@vector_kernel
def _log_sum_rows(
    scores: np.ndarray, offsets: np.ndarray, result: np.ndarray, column: int, scratch: np.ndarray
) -> None:
    """Write the log-sum-exp of run i of the rows of `scores` to `result[:, column + i]`."""
    peaks, sums = scratch[0], scratch[1]
    frames = scores.shape[1]
    for run in range(len(offsets) - 1):
        first, last = offsets[run] - offsets[0], offsets[run + 1] - offsets[0]
        for frame in range(frames):
            peaks[frame] = scores[first, frame]
            sums[frame] = 0
        for row in range(first + 1, last):
            for frame in range(frames):
                peaks[frame] = max(peaks[frame], scores[row, frame])
        for row in range(first, last):
            for frame in range(frames):
                sums[frame] += _exp(scores[row, frame] - peaks[frame])
        for frame in range(frames):
            peaks[frame] += _log(sums[frame])
        for frame in range(len(result)):
            result[frame, column + run] = peaks[frame]
