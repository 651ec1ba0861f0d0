"""Kaldi's three forms of compressed matrix.

CM2 and CM3 spread two bytes or one evenly over the matrix's range. CM gives each column its own
quartiles, and spends half of a byte's values between the first and the third.
"""

import struct

import numpy as np

from asrkit.errors import require
from asrkit.io.ark_streams import Input

FORMS = ("CM", "CM2", "CM3")

_HEADER = struct.Struct("<ffii")  # the least value, the range, rows and columns
_CODES: dict[str, np.dtype] = {"CM": np.dtype("<u2"), "CM2": np.dtype("<u2"), "CM3": np.dtype("u1")}
_KNOTS = np.array([0, 64, 192, 255], np.float32)  # the bytes of a column's four percentiles
_STEPS = np.diff(_KNOTS)
_SPAN_OF_BYTE = np.searchsorted(_KNOTS[1:], np.arange(256))
_FEW_ROWS = 8  # up to here, the columns' headers take more than they save


def read_compressed(source: Input, form: str) -> np.ndarray:
    """float32 [rows, columns], from after the form's token."""
    least, extent, rows, columns = _HEADER.unpack(source.take(_HEADER.size, "a matrix's header"))
    source.check(min(rows, columns) >= 0, f"a matrix cannot be {rows} by {columns}")
    if not columns:
        return np.zeros((0, 0), np.float32)
    code, thing = _CODES[form], f"a matrix of {rows:,} by {columns:,}"
    count = 4 if form == "CM" else rows
    codes = np.frombuffer(source.take(count * columns * code.itemsize, thing), code)
    with np.errstate(all="ignore"):  # a damaged header gives values that are not finite
        values = _decode(codes, np.float32(least), np.float32(extent))
        if form != "CM":
            return values.reshape(rows, columns)
        cells = np.frombuffer(source.take(rows * columns, thing), np.uint8).reshape(columns, rows)
        spans = _SPAN_OF_BYTE[cells.T]
        low, width = _span_edges(values.reshape(columns, 4).T, spans)
        return np.ascontiguousarray(low + width * (cells.T - _KNOTS[spans]) * (1 / _STEPS)[spans])


def encode_compressed(matrix: np.ndarray, form: str) -> bytes:
    """The token and all after it, for a matrix that is not empty. `form` may also be "auto"."""
    if form == "auto":
        form = "CM" if len(matrix) > _FEW_ROWS else "CM2"
    with np.errstate(all="ignore"):
        matrix = matrix.astype(np.float32, copy=False)
        least, most = matrix.min(), matrix.max()
        extent = (most if most > least else least + (np.float32(1) + abs(least))) - least
    require(
        np.isfinite(matrix).all() and np.isfinite(extent),
        "it has values that are not finite, so it cannot be compressed. Write it uncompressed.",
    )
    head = f"{form} ".encode() + _HEADER.pack(least, extent, *matrix.shape)
    if form != "CM":
        return head + _encode(matrix, least, extent, _CODES[form]).tobytes()
    codes = _percentiles(matrix, least, extent)
    edges = _decode(codes, least, extent)
    spans = (matrix >= edges[1]).astype(np.intp) + (matrix >= edges[2])
    low, width = _span_edges(edges, spans)
    with np.errstate(all="ignore"):  # neighbouring percentiles can round to one float
        shares = np.nan_to_num((matrix - low) / width).clip(0, 1)
    cells = (shares * _STEPS[spans] + (_KNOTS[spans] + 0.5)).astype(np.uint8)
    return head + codes.T.tobytes() + cells.T.tobytes()


def _decode(codes: np.ndarray, least: np.float32, extent: np.float32) -> np.ndarray:
    return least + codes.astype(np.float32) * extent / np.float32(np.iinfo(codes.dtype).max)


def _encode(
    values: np.ndarray, least: np.float32, extent: np.float32, code: np.dtype
) -> np.ndarray:
    return ((values - least) / extent * np.float32(np.iinfo(code).max) + 0.499).astype(code)


def _percentiles(matrix: np.ndarray, least: np.float32, extent: np.float32) -> np.ndarray:
    """[4, columns] of codes, which rise strictly down each column."""
    last, quarter, order = len(matrix) - 1, len(matrix) // 4, np.arange(4)
    ranks = np.array([0, quarter, 3 * quarter, last]) if last >= 4 else order.clip(max=last)
    codes = _encode(np.sort(matrix, axis=0)[ranks], least, extent, _CODES["CM"]).astype(np.int64)
    rising = np.maximum.accumulate(codes - order[:, None]).clip(max=0xFFFF - 3) + order[:, None]
    return rising.astype(_CODES["CM"])


def _span_edges(edges: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each cell's span starts and how wide it is, from percentiles [4, columns]."""
    return np.take_along_axis(edges, spans, 0), np.take_along_axis(np.diff(edges, axis=0), spans, 0)
