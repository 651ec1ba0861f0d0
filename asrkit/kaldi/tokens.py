"""Kaldi's serialization of objects: tokens, numbers, vectors and matrices, binary or text."""

import io
import re
from pathlib import Path

import numpy as np

from asrkit.errors import AsrkitError
from asrkit.io.ark_streams import Input
from asrkit.io.ark_values import BINARY_MARK, read_binary_value, read_text_value
from asrkit.io.text import read_lines
from asrkit.kaldi.files import read_content

_TOKEN = re.compile(rb"\s*([!-~]{1,80})(?:\s|\Z)")
_INTEGER = re.compile(r"[-+]?[0-9]{1,10}")
_REAL = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
# A binary number follows its size in bytes, which is negative if it is unsigned.
_INTEGER_SIZES = b"\x04", b"\xfc"
_REALS = {b"\x04": "<f4", b"\x08": "<f8"}


class Tokens:
    """A file, read from start to end. Nothing is allocated for data that the file lacks."""

    def __init__(self, path: Path) -> None:
        content = read_content(path)
        self.path, self.is_binary = path, content.startswith(BINARY_MARK)
        self._content = content if self.is_binary else _plain_text(content, path)
        self._position = len(BINARY_MARK) if self.is_binary else 0

    def damaged(self, cause: str) -> AsrkitError:
        line = self._content.count(b"\n", 0, max(self._position - 1, 0)) + 1
        place = f"byte {self._position}" if self.is_binary else f"line {line}"
        return AsrkitError(
            f"{self.path}, {place}: {cause}. It is damaged, or another kind of file. "
            "Check the path, and copy it again."
        )

    def check(self, condition: object, cause: str) -> None:
        if not condition:
            raise self.damaged(cause)

    def peek(self) -> str:
        """The next token, or nothing if what follows is not one."""
        match = _TOKEN.match(self._content, self._position)
        return match[1].decode() if match else ""

    def expect(self, *choices: str) -> str:
        wanted = " or ".join(choices)
        if (token := self._token(wanted)) not in choices:
            raise self.damaged(f'expected {wanted}, but found "{token}"')
        return token

    def accept(self, token: str) -> bool:
        """Pass over this token if it is next."""
        return self.peek() == token and bool(self._token(token))

    def integer(self) -> int:
        if self.is_binary:
            self.check(self._bytes(1) in _INTEGER_SIZES, "expected an integer")
            return int.from_bytes(self._bytes(4), "little", signed=True)
        if not _INTEGER.fullmatch(token := self._token("an integer")):
            raise self.damaged(f'expected an integer, but found "{token}"')
        return int(token)

    def count(self, things: str) -> int:
        """The number of things that follow, each of which takes a byte or more."""
        return self.checked_count(self.integer(), things)

    def checked_count(self, count: int, things: str) -> int:
        if not 0 <= count <= len(self._content) - self._position:
            raise self.damaged(f"it counts {count:,} {things}, which the file cannot hold")
        return count

    def real(self) -> float:
        if not self.is_binary:
            token = self._token("a number")
            self.check(_REAL.fullmatch(token), f'expected a number, but found "{token}"')
            return float(token)
        self.check((size := self._bytes(1)) in _REALS, "expected a number")
        return float(self._array(_REALS[size], 1)[0])

    def integers(self) -> list[int]:
        if self.is_binary:
            self.check(self._bytes(1) in _INTEGER_SIZES, "expected a list of integers")
            count = self.checked_count(int(self._array("<i4", 1)[0]), "integers")
            return self._array("<i4", count).tolist()
        self.expect("[")
        return self.integers_until("]")

    def integers_until(self, closing: str) -> list[int]:
        values = []
        while not self.accept(closing):
            values.append(self.integer())
        return values

    def vector(self) -> np.ndarray:
        """float64 [size]."""
        values = self._value()
        self.check(values.ndim == 1, "expected a vector")
        return values

    def matrix(self) -> np.ndarray:
        """float64 [rows, columns], which is not empty."""
        values = self._value()
        self.check(values.size and (values.ndim == 2 or not self.is_binary), "expected a matrix")
        return np.atleast_2d(values)

    def _value(self) -> np.ndarray:
        """Vectors and matrices are written as in archives."""
        if not self.is_binary:
            self.expect("[")
            self._position = self._content.rindex(b"[", 0, self._position)
        source = _Rest(self, self._content, self._position)
        values = (read_binary_value if self.is_binary else read_text_value)(source)
        self._position = source.position
        with np.errstate(invalid="ignore"):  # a signalling NaN, which callers refuse
            return values.astype(np.float64)

    def _token(self, wanted: str) -> str:
        match = _TOKEN.match(self._content, self._position)
        if match is None:
            has_ended = not self._content[self._position :].strip()
            raise self.damaged(f"expected {wanted}" + ", but the file ends" * has_ended)
        self._position = match.end()
        return match[1].decode()

    def _bytes(self, size: int) -> bytes:
        start = self._position
        self.check(size <= len(self._content) - start, "the file ends early")
        self._position += size
        return self._content[start : self._position]

    def _array(self, element: str, count: int) -> np.ndarray:
        return np.frombuffer(self._bytes(count * np.dtype(element).itemsize), element)


class _Rest(Input):
    """What `Tokens` has not read yet, for the readers of archives."""

    def __init__(self, tokens: Tokens, content: bytes, position: int) -> None:
        file = io.BytesIO(content)  # shares the memory
        file.seek(position)
        super().__init__(file, str(tokens.path), len(content), position)
        self._tokens = tokens

    def damaged(self, cause: str) -> AsrkitError:
        return self._tokens.damaged(cause)


def _plain_text(content: bytes, path: Path) -> bytes:
    """Kaldi's own text is taken as it is, since its lines may be of any length."""
    if content.isascii() and b"\0" not in content:
        return content
    lines = dict(read_lines(path))
    numbers = range(1, max(lines, default=0) + 1)
    return "\n".join(" ".join(lines.get(number, "").split()) for number in numbers).encode()
