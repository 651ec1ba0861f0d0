"""Reading text files whatever their encoding, compression and line ends."""

import bz2
import gzip
import io
import logging
import lzma
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any, TextIO

from asrkit.errors import AsrkitError, require

logger = logging.getLogger(__name__)

MAX_LINE_LENGTH = 1_000_000  # characters; an hour of speech is about 50,000
MAX_ACCENTS = 1000  # on one letter; putting them in order takes quadratic time

GZIP_MAGIC = b"\x1f\x8b"
GZIP_FAULTS = EOFError, zlib.error, gzip.BadGzipFile

PACKED_SUFFIXES = ".gz", ".bz2", ".xz"
INVISIBLE = re.compile("[\x85\xa0\u1680\u2000-\u200b\u2028\u2029\u202f\u205f\u2060\u3000\ufeff]")

_HEAD_BYTES = 1 << 23  # which decide the encoding, so that memory does not grow with the file
_SAMPLE_BYTES = 1 << 17  # from the first accent on, which decide between code pages
_CODE_PAGES = (  # Windows-1252, and those that must not pass for it
    *("cp1252", "cp1250", "iso8859-2", "cp1254", "cp1257", "cp1251", "koi8-r", "cp1253"),
    *("cp1255", "cp1256", "cp874", "gb18030", "big5", "cp932", "cp949"),
)
_NEAR_TIE, _NO_EVIDENCE = 0.9, 0.003  # a share of the best confidence, and a difference from it
_UTF_8_ACCENT = re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xe2\x80|\xef\xbb\xbf")
_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    GZIP_MAGIC: gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
_ZERO_WIDTH = re.compile("[\ufeff\u200b\u2060]")  # not the joiners, which belong to spellings
_LONG_RUN = re.compile(rf"(?<![^\w\s])[^\w\s]{{{MAX_ACCENTS + 1},}}")
_APOSTROPHES = str.maketrans("\u2018\u2019\u02bc", "'''")


def read_lines(
    path: Path, *, keep_tabs: bool = False, protect: Callable[[str], str] = str
) -> Iterator[tuple[int, str]]:
    """Each line that is not blank, stripped and in NFC, with its number counted from 1.

    `keep_tabs` leaves those at the ends of a line, where they mark a table's empty cells.
    `protect` may rewrite a line that has `INVISIBLE` characters, before any is dropped.
    """
    with open_text(path) as file:
        for number, line in enumerate(iter(partial(file.readline, MAX_LINE_LENGTH + 1), ""), 1):
            if "\0" in line:
                raise AsrkitError(
                    f"{path}, line {number}: it holds a zero byte, as binary files do. "
                    "Give a text file, or remove that byte."
                )
            if len(line) > MAX_LINE_LENGTH and not line.endswith("\n"):
                raise AsrkitError(
                    f"{path}, line {number}: longer than the limit of {MAX_LINE_LENGTH:,} "
                    "characters. Check that this is the right file, with one entry on each line."
                )
            if not line.isascii():
                if INVISIBLE.search(line):
                    line = _ZERO_WIDTH.sub("", protect(line))
                if has_endless_accents(line):
                    raise AsrkitError(
                        f"{path}, line {number}: a letter has over {MAX_ACCENTS:,} accents. "
                        "Check that this is the right file, or remove the line."
                    )
                line = unicodedata.normalize("NFC", line)
            if bare := line.rstrip("\x1a").strip():  # DOS tools end a file with Ctrl-Z
                yield number, line.strip(" \n\x1a") if keep_tabs else bare


def text_lines(text: str, name: str) -> Iterator[tuple[int, str]]:
    """The same of a string."""
    require(not has_endless_accents(text), f"{name}: a letter has over {MAX_ACCENTS:,} accents.")
    lines = unicodedata.normalize("NFC", _ZERO_WIDTH.sub("", text)).splitlines()
    return ((number, line.strip()) for number, line in enumerate(lines, 1) if line.strip())


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """A stream of UTF-8, UTF-16 or Windows-1252, or of XML in what it declares, packed or not."""
    with unpacked(path) as stream:
        buffer = io.BufferedReader(stream, _HEAD_BYTES)
        try:
            with io.TextIOWrapper(buffer, _encoding(buffer.peek(), path)) as text:
                yield text
        except UnicodeError as error:
            raise _not_text(path) from error


def read_fields(path: Path) -> Iterator[tuple[str, list[str]]]:
    """The place and the fields of each line. A field that begins with # begins a comment."""
    for number, line in read_lines(path):
        fields = line.split()
        if "#" in line:
            fields = list(takewhile(lambda field: not field.startswith("#"), fields))
        if fields:
            yield f"{path}, line {number}", fields


def matching_form(word: str) -> str:
    """What spellings share when they differ only in case, accent coding or apostrophes."""
    if word.isascii():
        return word.lower()
    folded = unicodedata.normalize("NFD", word).casefold()
    return unicodedata.normalize("NFC", folded).translate(_APOSTROPHES)


def has_endless_accents(text: str) -> bool:
    if len(text) <= MAX_ACCENTS:
        return False
    kinds = ("".join(unicodedata.category(c)[0] for c in run) for run in _LONG_RUN.findall(text))
    return any("M" * (MAX_ACCENTS + 1) in each for each in kinds)


def plain_name(path: Path) -> str:
    """A file's name without .gz, .bz2 or .xz."""
    return path.stem if path.suffix.lower() in PACKED_SUFFIXES else path.name


@contextmanager
def unpacked(path: Path) -> Iterator[Any]:
    """A stream of a file's plain bytes. A fault in reading it becomes an `AsrkitError`."""
    try:
        with path.open("rb") as file:
            found = (each for magic, each in _UNPACKERS.items() if re.match(magic, file.peek()))
            yield next(found, lambda plain: plain)(file)
    except (*GZIP_FAULTS, lzma.LZMAError, OSError) as error:
        if isinstance(error, OSError) and error.errno:  # bz2 reports damage without a number
            raise unreadable(path, error) from error
        raise AsrkitError(
            f"{path}: the compressed data is truncated or damaged. Copy or download the file again."
        ) from error


def unreadable(path: Path, error: OSError) -> AsrkitError:
    """The error to raise for a file that the system could not open or read."""
    if isinstance(error, FileNotFoundError | NotADirectoryError):
        return AsrkitError(f"{path}: no such file. Check the path.")
    if isinstance(error, IsADirectoryError):
        return AsrkitError(f"{path}: this is a folder. Give the path of a file.")
    cause = error.strerror or error
    return AsrkitError(f"{path}: cannot be read ({cause}). Check the file and its permissions.")


def _encoding(head: bytes, path: Path) -> str:
    if head.isascii() and b"\0" not in head:
        return "utf-8"
    import chardet  # which takes 0.15 s to load, and most files do without

    # A limit below the head's size tells it that the last character may be cut short.
    found = chardet.detect(head, max_bytes=_HEAD_BYTES - 4, compat_names=False)
    if not (encoding := found["encoding"]):
        raise _not_text(path)
    if encoding.startswith(("utf", "ascii")) or found["mime_type"] == "text/xml":
        return encoding
    # A code page is only a guess. It goes wrong on capitals, and on columns of numbers or phones.
    line = next((each for each in head.splitlines() if not each.isascii()), b"")
    near = head[max(head.find(line) - 1000, 0) :][:_SAMPLE_BYTES].decode("latin-1").lower()
    sample = " ".join(dict.fromkeys(re.findall("[a-z\x80-\xff]+", near))).encode("latin-1")
    guesses = chardet.detect_all(sample, ignore_threshold=True, include_encodings=_CODE_PAGES)
    least = _NEAR_TIE * guesses[0]["confidence"] - _NO_EVIDENCE
    likely = [each["encoding"] or "ascii" for each in guesses if each["confidence"] >= least]
    require(
        any(sample.decode(each, "replace") == sample.decode("cp1252", "ignore") for each in likely)
        and not _UTF_8_ACCENT.search(head),
        f"{path}: this is neither UTF-8 nor Windows-1252, but a mixture or another encoding. "
        f"The likeliest is {likely[0]}. Save it as UTF-8.",
    )
    shown = line.decode("cp1252").strip()[:60]
    advice = "If that looks wrong, save the file as UTF-8."
    logger.warning("%s: not UTF-8, so read as Windows-1252: %r. %s", path, shown, advice)
    return "cp1252"


def _not_text(path: Path) -> AsrkitError:
    return AsrkitError(
        f"{path}: this is a binary file, or text that is truncated or not in UTF-8, Windows-1252 "
        "or UTF-16. Give a text file, saved as UTF-8."
    )
