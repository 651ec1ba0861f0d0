"""Kaldi's archives, and the scp files that point into them.

An archive has keys, each followed by a space and its value. A line of an scp file is a key and
where its value is: `a.ark:17[0:99,0:12]`.
"""

import codecs
import io
import logging
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from asrkit.errors import blaming, require
from asrkit.io.ark_specifiers import Specifier
from asrkit.io.ark_streams import STANDARD, Input, is_file_name, open_input, open_output
from asrkit.io.ark_values import LINE_END, NOT_SPACE, SPACE, read_value
from asrkit.io.text import MAX_LINE_LENGTH, read_lines

logger = logging.getLogger(__name__)

MAX_KEY_BYTES = 4096

_NOT_IN_KEY = re.compile(r"[\s\x00-\x1f\x7f]")
_UTF16 = re.compile(rb"\xff\xfe|\xfe\xff|[^\0]\0[^\0]\0|\0[^\0]\0[^\0]")
_SPAN = r"(?:[0-9]{1,10}:[0-9]{1,10}|:)"
_RANGE = re.compile(rf"\[({_SPAN}(?:,{_SPAN})?)\]$")
_OFFSET = re.compile(r":([0-9]{1,18})$")
_SPARE_ROWS = 3  # by which a range made from a segment's times may miss the last row, as in Kaldi


def read_ark(name: str | Path, allow_commands: bool = False) -> Iterator[tuple[str, np.ndarray]]:
    """Each key and value in turn, from a file, `-` or `command |`. See `read_value`."""
    with open_input(str(name), allow_commands) as source:
        if source.size and _UTF16.match(source.peek(4)):  # text, as PowerShell redirects it
            text = "".join(f"{line}\n" for _, line in read_lines(Path(name))).encode()
            source = Input(io.BytesIO(text), source.name, len(text))
        if source.peek(3) == codecs.BOM_UTF8:
            source.take(3, "a mark")
        has_warned = False
        while raw := _read_key(source):
            key, value = source.key, read_value(source)
            if not has_warned and raw.decode("utf-8", "replace").encode() != raw:
                logger.warning('%s: "%s" is not UTF-8, so read as Windows-1252.', source.name, key)
                has_warned = True
            yield key, value


def _read_key(source: Input) -> bytes | None:
    """Leaves it decoded in `source.key`."""
    source.key = ""
    source.until(NOT_SPACE, "a gap")
    if source.peek(2) in (b"", b"\x1a"):  # DOS tools end a file with Ctrl-Z
        return None
    raw = source.until(SPACE, "an id", MAX_KEY_BYTES)
    try:
        key = raw.decode()
    except UnicodeError:
        key = raw.decode("cp1252", "replace")
    source.check(not _NOT_IN_KEY.search(key) and "\ufffd" not in key, "expected an id in UTF-8")
    source.key = unicodedata.normalize("NFC", key)
    source.check(source.peek(1), "it ends after an id")
    if source.peek(1) in b" \t":
        source.take(1, "an id")
        source.check(source.peek(1), "it ends after an id")
    return raw


def check_key(key: str) -> None:
    require(
        key and not _NOT_IN_KEY.search(key) and key.encode("utf-8", "replace").decode() == key,
        f"{key!r} cannot be an id for Kaldi, which allows no spaces or control codes. Rename it.",
    )


class ArkWriter:
    """Make one with `writing_ark`."""

    def __init__(self, archive: IO[bytes], script: IO[bytes] | None, name: str) -> None:
        self._archive, self._script, self._path = archive, script, Path(name).absolute()
        self._position = 0

    def write(self, key: str, encoded: bytes) -> None:
        """A value from `encode_value`, or any other object in Kaldi's form."""
        check_key(key)
        head = f"{key} ".encode()
        self._archive.write(head + encoded)
        self._archive.flush()  # so that the next program of a pipe can start on it
        if self._script is not None:
            location = b"%s:%d\n" % (bytes(self._path), self._position + len(head))
            self._script.write(head + location)
        self._position += len(head) + len(encoded)


@contextmanager
def writing_ark(target: Specifier, allow_commands: bool = False) -> Iterator[ArkWriter]:
    """Files appear only if the block succeeds, the archive before the scp file."""
    with ExitStack() as stack:
        script = None
        if target.script is not None:
            script = stack.enter_context(open_output(target.script, allow_commands, target.source))
        archive = stack.enter_context(open_output(target.name, allow_commands, target.source))
        yield ArkWriter(archive, script, target.name)


class ScriptEntry(NamedTuple):
    key: str
    name: str  # of a file, or a command
    offset: int
    ranges: str | None
    script: str
    line: int

    @property
    def place(self) -> str:
        return f"{self.script}, line {self.line}"

    @property
    def path(self) -> Path | None:
        return None if self.name.endswith("|") else find_listed(self.name, self.script)

    def read(self, allow_commands: bool = False) -> np.ndarray:
        """Its value as `read_value` gives it, or the part within its ranges."""
        with blaming(self.place):
            name = self.name if (path := self.path) is None else existing_file(path)
            with open_input(name, allow_commands, self.offset) as source:
                source.key = self.key
                source.check(source.peek(1), "it is empty")
                value = read_value(source)
            return value if self.ranges is None else _part(value, self.ranges)


def read_script(name: str | Path, allow_commands: bool = False) -> Iterator[ScriptEntry]:
    script = str(name)
    for number, line in listed_lines(script, allow_commands):
        key, *rest = line.split(None, 1)
        require(
            rest,
            f"{script}, line {number}: expected an id and then where its value is, as in "
            '"utt1 a.ark:5". If this lists HTK files, write htk: before its name.',
        )
        location, ranges, offset = rest[0], None, 0
        if match := _RANGE.search(location):
            location, ranges = location[: match.start()].rstrip(), match[1]
        if match := _OFFSET.search(location):
            location, offset = location[: match.start()], int(match[1])
        yield ScriptEntry(key, location, offset, ranges, script, number)


def listed_lines(name: str, allow_commands: bool) -> Iterator[tuple[int, str]]:
    """As `read_lines`, but also from `-` or a command."""
    if is_file_name(name):
        yield from read_lines(Path(name))
        return
    with open_input(name, allow_commands) as source:
        number = 1
        while True:
            number += source.until(NOT_SPACE, "a gap").count(b"\n")
            if not (raw := source.until(LINE_END, "a line", MAX_LINE_LENGTH)):
                return
            source.check(b"\0" not in raw, "expected a list of files")
            if line := raw.decode("utf-8-sig", "surrogateescape").strip():
                yield number, unicodedata.normalize("NFC", line)


def as_file_name(text: str) -> str:
    """The name whose bytes are UTF-8, whatever the locale."""
    return os.fsdecode(text.encode("utf-8", "surrogateescape"))


def find_listed(name: str, script: str) -> Path:
    """From the working folder, as in Kaldi, or else from the list's folder or its recipe's."""
    folders = [Path(), *Path(script).absolute().parents[:3]] if is_file_name(script) else [Path()]
    spellings = [as_file_name(each) for each in (name, unicodedata.normalize("NFD", name))]
    paths = (folder / spelling for folder in folders for spelling in spellings)
    return next(filter(os.path.exists, paths), Path(spellings[0]))


def existing_file(path: Path) -> str:
    """Its name for `open_input`. A list may not name a pipe or a device, which could never end."""
    problem = "this is not a plain file" if os.path.exists(path) else "no such file"  # noqa: PTH110
    require(os.path.isfile(path), f"{path}: {problem}. Correct the path in the list.")  # noqa: PTH113
    require(not str(path).endswith("|"), f"{path}: its name looks like a command. Rename it.")
    return str(path.absolute() if str(path) == STANDARD else path)


def _part(value: np.ndarray, ranges: str) -> np.ndarray:
    """Both ends of a range are inside it."""
    spans, chosen = ranges.split(","), []
    misfit = (
        f"the range [{ranges}] does not fit a value of {' by '.join(map(str, value.shape))}. "
        "Correct it, or write the scp file again."
    )
    require(len(spans) <= value.ndim, misfit)
    for span, size, spare in zip(spans, value.shape, (_SPARE_ROWS, 0), strict=False):
        first, last = (0, size - 1) if span == ":" else map(int, span.split(":"))
        require(span == ":" or (first <= last < size + spare and first < size), misfit)
        chosen.append(slice(first, last + 1))
    return value[tuple(chosen)].copy()
