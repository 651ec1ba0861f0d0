"""One value of a Kaldi archive: a matrix, a vector or a list of integers, binary or text.

A matrix has three compressed forms. CM2 and CM3 spread two bytes or one evenly over its range. CM
gives each column its own quartiles, and spends half of a byte's values between the first and third.
"""

import io
import re
import struct

import numpy as np

from asrkit.errors import require
from asrkit.io.ark_streams import Input

BINARY_MARK = b"\0B"
SPACE, NOT_SPACE, LINE_END = re.compile(rb"\s"), re.compile(rb"\S"), re.compile(rb"[\r\n]")

_INTEGER = np.dtype([("size", "u1"), ("value", "<i4")])  # each one follows its size in bytes
_AUDIO_MARKS = b"RIFF", b"fLaC", b"NIST"
_REALS: dict[str, np.dtype] = {"F": np.dtype("<f4"), "D": np.dtype("<f8")}
_NOT_BLANK, _CLOSING = re.compile(rb"[^ \t]"), re.compile(rb"[\]\[\0]")
FORMS = ("CM", "CM2", "CM3")

_HEADER = struct.Struct("<ffii")  # the least value, the range, rows and columns
_CODES: dict[str, np.dtype] = {"CM": np.dtype("<u2"), "CM2": np.dtype("<u2"), "CM3": np.dtype("u1")}
_KNOTS = np.array([0, 64, 192, 255], np.float32)  # the bytes of a column's four percentiles
_STEPS = np.diff(_KNOTS)
_SPAN_OF_BYTE = np.searchsorted(_KNOTS[1:], np.arange(256))
_FEW_ROWS = 8  # up to here, the columns' headers take more than they save


def read_value(source: Input) -> np.ndarray:
    """int32 for a list of integers, float64 for binary doubles, and otherwise float32."""
    if source.peek(1) != BINARY_MARK[:1]:
        return read_text_value(source)
    source.check(source.take(2, "a value") == BINARY_MARK, "expected text or Kaldi's binary mark")
    return read_binary_value(source)


def read_binary_value(source: Input) -> np.ndarray:
    """What follows the binary mark. Inside a model, values have no mark of their own."""
    if source.peek(1) == b"\4":
        count = _read_count(source)
        items = np.frombuffer(source.take(5 * count, f"a list of {count:,} integers"), _INTEGER)
        source.check((items["size"] == 4).all(), "a list holds other things than 32-bit integers")
        return items["value"].astype(np.int32)
    token = source.peek(4).partition(b" ")[0].decode("latin-1")
    source.check(
        token in ("FM", "DM", "FV", "DV", *FORMS), "expected a matrix, a vector or integers"
    )
    source.take(len(token) + 1, "a value")
    if token in FORMS:
        return read_compressed(source, token)
    shape = [_read_count(source) for _ in range(2 if token[1] == "M" else 1)]
    shape[0] *= shape[-1] > 0  # rows without columns cost the file nothing, however many
    real, thing = _REALS[token[0]], f"an array of {' by '.join(f'{n:,}' for n in shape)}"
    content = source.take(int(np.prod(shape, dtype=np.int64)) * real.itemsize, thing)
    return np.frombuffer(content, real).reshape(shape).copy()


def encode_value(value: np.ndarray, text: bool = False, compression: str | None = None) -> bytes:
    """What follows a key and its space. Only binary matrices are compressed."""
    if value.ndim not in (1, 2):
        raise ValueError(f"expected a matrix or a vector, not the shape {value.shape}")
    if value.ndim == 1 and value.dtype.kind in "iu":
        return _encode_integers(value, text)
    if not value.size:  # Kaldi aborts on a matrix with columns and no rows
        value = value.reshape((0,) * value.ndim)
    letter = "D" if value.dtype == np.float64 else "F"
    value = value.astype(_REALS[letter], copy=False)
    if text:
        return format_reals(value)
    if compression and value.ndim == 2 and value.size:
        return BINARY_MARK + encode_compressed(value, compression)
    return BINARY_MARK + encode_reals(value)


def encode_reals(value: np.ndarray) -> bytes:
    """A float32 or float64 vector or matrix in binary, without the mark."""
    token = ("D" if value.itemsize == 8 else "F") + ("M " if value.ndim == 2 else "V ")
    sizes = b"".join(struct.pack("<bi", 4, size) for size in value.shape)
    return token.encode() + sizes + value.tobytes()


def format_reals(value: np.ndarray) -> bytes:
    """A vector or matrix as text, in the fewest digits that give each number back."""
    cells = value.astype("S32").tolist()
    if value.ndim == 1 or not cells:
        return b" ".join([b" [", *cells, b"]\n"])
    return b" [\n  " + b" \n  ".join(map(b" ".join, cells)) + b" ]\n"


def _encode_integers(values: np.ndarray, text: bool) -> bytes:
    items = np.empty(len(values) + 1, _INTEGER)
    items["size"], items["value"] = 4, np.append(len(values), values)
    require((items["value"][1:] == values).all(), "it has integers beyond Kaldi's 32 bits.")
    if text:
        return " ".join([*map(str, values.tolist()), "\n"]).encode()
    return BINARY_MARK + items.tobytes()


def _read_count(source: Input) -> int:
    size, count = struct.unpack("<bi", source.take(5, "a count"))
    source.check(size == 4 and count >= 0, "expected a count")
    return count


def read_text_value(source: Input) -> np.ndarray:
    """Numbers in brackets on one line are a vector. Those without brackets are integers."""
    source.until(_NOT_BLANK, "a gap")
    require(
        source.peek(1) not in b"RfN" or source.peek(4) not in _AUDIO_MARKS,
        f"{source.name}: this is audio, not features. Give the audio's folder, or a wav.scp.",
    )
    if source.peek(1) != b"[":
        integers = _parse(source, source.until(LINE_END, "a line"), np.float64).ravel()
        is_whole = (integers == integers.round()) & (integers >= -(2**31)) & (integers < 2**31)
        source.check(is_whole.all(), "expected 32-bit integers, or numbers in [ ]")
        return integers.astype(np.int32)
    source.take(1, "a value")
    body = source.until(_CLOSING, "a matrix")
    source.check(source.peek(1) == b"]", "the ] that closes a matrix is missing")
    source.take(1, "a value")
    values = _parse(source, body, np.float32)
    return values if LINE_END.search(body) else values.ravel()


def _parse(source: Input, text: bytes, real: type) -> np.ndarray:
    """[lines, numbers]."""
    try:
        if not (lines := text.decode().strip()):
            return np.zeros((0, 0), real)
        with np.errstate(all="ignore"):
            return np.loadtxt(io.StringIO(lines, newline=None), real, comments=None, ndmin=2)
    except ValueError:
        raise source.damaged("expected only numbers, and as many in each row") from None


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
