"""Summing the Gaussians of each mixture in the log domain."""

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_device
from asrkit.jit import vector_kernel
from asrkit.ragged import rows_of


def log_sum_rows(scores: Tensor, offsets: np.ndarray, result: Tensor, column: int) -> None:
    """Write the log-sum-exp of each run of rows of `scores` [gaussians, frames] to `result`.

    Run i has `offsets[i + 1] - offsets[i]` rows and goes to `result[:, column + i]`.
    """
    if scores.device.type == "cpu":
        scratch = np.empty((2, scores.shape[1]), np.float32)
        _log_sum_rows(scores.numpy(), offsets, result.numpy(), column, scratch)
    else:
        result[:, column : column + len(offsets) - 1] = log_sum_rows_by_scatter(scores, offsets).T


def log_sum_rows_by_scatter(scores: Tensor, offsets: np.ndarray) -> Tensor:
    """The same sums as [runs, frames], in tensor operations, for any device."""
    runs = to_device(rows_of(np.diff(offsets)), scores.device)
    peaks = scores.new_full((len(offsets) - 1, scores.shape[1]), -torch.inf)
    peaks.scatter_reduce_(0, runs[:, None].expand_as(scores), scores, "amax")
    sums = torch.zeros_like(peaks).index_add_(0, runs, (scores - peaks[runs]).exp_())
    return sums.log_() + peaks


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
        for frame in range(frames):
            result[frame, column + run] = peaks[frame]
