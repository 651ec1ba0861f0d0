"""Kaldi's binary serialization of objects: tokens, numbers, vectors and matrices."""

import struct
from collections.abc import Iterable, Sequence

import numpy as np

from asrkit.io.ark_values import BINARY_MARK, encode_reals

Part = str | int | float | bytes | np.ndarray


def encode(*parts: Part) -> bytes:
    """A string is one or more tokens, an array is of floats, and bytes are encoded already."""
    return b"".join(map(_encode_part, parts))


def as_file(parts: Iterable[Part]) -> bytes:
    return BINARY_MARK + encode(*parts)


def integer_list(values: Sequence[int] | np.ndarray) -> bytes:
    return encode(len(values)) + np.asarray(values, "<i4").tobytes()


def unsigned(value: int) -> bytes:
    return struct.pack("<bI", -4, value)


def _encode_part(part: Part) -> bytes:
    """A number follows its size in bytes."""
    if isinstance(part, str):
        return f"{part} ".encode()
    if isinstance(part, np.ndarray):
        return encode_reals(part.astype("<f4"))
    if isinstance(part, bytes):
        return part
    return struct.pack("<bf" if isinstance(part, float) else "<bi", 4, part)
