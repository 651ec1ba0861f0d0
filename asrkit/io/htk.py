"""HTK's parameter files, with compression (_C) and checksums (_K). As in its HParm.c.

A set of them is a folder, or a script file whose lines are `path` or `id=path[first,last]`.
"""

import os
import re
import struct
import unicodedata
from collections import Counter
from pathlib import Path, PurePath
from typing import NamedTuple

import numpy as np

from asrkit.errors import AsrkitError, require
from asrkit.io.ark import as_file_name, existing_file, find_listed, listed_lines
from asrkit.io.ark_streams import Input, is_file_name, open_input
from asrkit.io.file_names import escaped, unescaped

BASE_KINDS = (
    *("WAVEFORM", "LPC", "LPREFC", "LPCEPSTRA", "LPDELCEP", "IREFC"),
    *("MFCC", "FBANK", "MELSPEC", "USER", "DISCRETE", "PLP"),
)
QUALIFIERS = {letter: 0o100 << bit for bit, letter in enumerate("ENDACZK0VT")}
USER, COMPRESSED, CHECKSUM = BASE_KINDS.index("USER"), QUALIFIERS["C"], QUALIFIERS["K"]

_BASE, _IREFC = 0o77, BASE_KINDS.index("IREFC")
_NOT_FEATURES = BASE_KINDS.index("WAVEFORM"), BASE_KINDS.index("DISCRETE")
_HEADER, _HEADER_BYTES = "iihH", 12
_TICKS = 10_000_000  # in a second
_SCALE_ROWS = 4  # the scales and offsets of a compressed file count as this many frames
_LARGEST, _CHECKSUM_MODULUS = 32767, 36897
SUFFIXES = (".htk", ".mfc", ".mfcc", ".plp", ".fbk", ".fbank", ".fea", ".feat", ".lpc", ".usr")

_LIST_SUFFIXES = (".scp", ".list", ".lst", ".txt")
_FRAMES = re.compile(r"\[([0-9]{1,10}),([0-9]{1,10})\]$")


class HtkFile(NamedTuple):
    features: np.ndarray  # float32 [frames, dimension]
    frame_seconds: float = 0.01
    kind: int = USER  # with the qualifiers' bits


class _Header(NamedTuple):
    rows: int
    period: int
    row_bytes: int
    kind: int
    order: str  # of the bytes

    @property
    def cell(self) -> np.dtype:
        return np.dtype(self.order + ("i2" if _has_shorts(self.kind) else "f4"))

    @property
    def file_bytes(self) -> int:
        return _HEADER_BYTES + self.rows * self.row_bytes + 2 * bool(self.kind & CHECKSUM)

    @property
    def is_plausible(self) -> bool:
        return (
            self.rows >= _SCALE_ROWS * bool(self.kind & COMPRESSED)
            and self.period > 0
            and self.row_bytes > 0
            and self.kind & _BASE < len(BASE_KINDS)
        )


def parse_kind(name: str) -> int:
    """Of a name such as `MFCC_E_D_A`."""
    base, *letters = name.upper().split("_")
    known = [each for index, each in enumerate(BASE_KINDS) if index not in _NOT_FEATURES]
    require(
        base in known and set(letters) <= set(QUALIFIERS) - {"V"},
        f'"{name}" is not a kind of HTK features. Write one of {", ".join(known)}, '
        "and then any qualifiers, as in MFCC_E_D_A or USER_C_K.",
    )
    return BASE_KINDS.index(base) + sum(QUALIFIERS[letter] for letter in set(letters))


def read_htk(name: str | Path, allow_commands: bool = False) -> HtkFile:
    """From a file, `-` or `command |`, in either byte order."""
    with open_input(str(name), allow_commands) as source:
        header = _read_header(source)
        content = source.take(header.rows * header.row_bytes, f"{header.rows:,} frames")
        if header.kind & CHECKSUM:
            [stored] = struct.unpack(header.order + "H", source.take(2, "the checksum"))
            source.check(stored == _checksum(content, header.order), "its checksum is wrong")
        source.check(not source.peek(1), f"it goes on after its {header.rows:,} frames")
    cells = np.frombuffer(content, header.cell).reshape(
        -1, header.row_bytes // header.cell.itemsize
    )
    with np.errstate(all="ignore"):  # damaged scales give values that are not finite
        if header.kind & COMPRESSED:
            scales, offsets = cells[:_SCALE_ROWS].reshape(2, -1).view(header.order + "f4")
            cells = (cells[_SCALE_ROWS:] + offsets) / scales
        elif header.kind & _BASE == _IREFC:
            cells = cells / _LARGEST
        return HtkFile(cells.astype(np.float32), header.period / _TICKS, header.kind)


def encode_htk(file: HtkFile) -> bytes:
    """Big-endian, as HTK writes by default."""
    features, kind, period = file.features, file.kind, round(file.frame_seconds * _TICKS)
    require(
        features.ndim == 2 and features.shape[1],
        "only a matrix with columns fits in an HTK file. Write an archive instead.",
    )
    row_bytes = features.shape[1] * (2 if _has_shorts(kind) else 4)
    require(
        row_bytes <= _LARGEST,
        f"{features.shape[1]:,} columns are too many for an HTK file. Write an archive instead.",
    )
    require(0 < period < 2**31, f"an HTK file cannot have frames of {file.frame_seconds} s.")
    require(
        not _has_shorts(kind) or (abs(features) <= np.finfo(np.float32).max).all(),
        "it has values that are not finite, so it cannot be compressed. Write it uncompressed.",
    )
    if kind & COMPRESSED:
        content = _compress(features.astype(np.float64))
    elif kind & _BASE == _IREFC:
        require((abs(features) <= 1).all(), "IREFC holds values from -1 to 1. Choose another kind.")
        content = _shorts(features * _LARGEST)
    else:
        content = features.astype(">f4").tobytes()
    header = struct.pack(">" + _HEADER, len(content) // row_bytes, period, row_bytes, kind)
    checksum = struct.pack(">H", _checksum(content, ">")) if kind & CHECKSUM else b""
    return header + content + checksum


def _has_shorts(kind: int) -> bool:
    return bool(kind & COMPRESSED) or kind & _BASE == _IREFC


def _read_header(source: Input) -> _Header:
    """Nothing marks the byte order, so it is the one that makes sense and fits the size."""
    raw = source.take(_HEADER_BYTES, "the header")
    readings = (_Header._make((*struct.unpack(order + _HEADER, raw), order)) for order in "><")
    headers = [header for header in readings if header.is_plausible]
    source.check(headers, "this is not the header of an HTK file")
    header = min(headers, key=lambda each: abs(each.file_bytes - (source.size or 0)))
    require(
        header.kind & _BASE not in _NOT_FEATURES and not header.kind & QUALIFIERS["V"],
        f"{source.name}: by its header it holds a waveform or VQ codes, not features. "
        "Give files that HCopy wrote with a TARGETKIND such as MFCC_0.",
    )
    source.check(header.row_bytes % header.cell.itemsize == 0, "its frames hold part of a number")
    return header


def _compress(features: np.ndarray) -> bytes:
    """Each column's range becomes ±32767: a cell is `scale * value - offset`."""
    rows = features if len(features) else np.zeros((1, features.shape[1]))
    middles, radii = (rows.max(0) + rows.min(0)) / 2, (rows.max(0) - rows.min(0)) / 2
    scales = np.where(radii > 1e-30, _LARGEST / radii.clip(min=1e-30), 1.0)
    stored = np.array([scales, scales * middles]).astype(">f4")
    return stored.tobytes() + _shorts(features * stored[0] - stored[1])


def _shorts(values: np.ndarray) -> bytes:
    return values.round().clip(-_LARGEST, _LARGEST).astype(">i2").tobytes()


def _checksum(content: bytes, order: str) -> int:
    """The remainder of all the 16-bit words after the header, taken as one number."""
    words = np.frombuffer(content, order + "u2").astype(">u2")
    return int.from_bytes(words.tobytes(), "big") % _CHECKSUM_MODULUS


class HtkEntry(NamedTuple):
    key: str
    path: Path | None
    frames: tuple[int, int] | None = None  # the first and the last
    place: str = ""  # the line that lists it
    stream: str = ""  # `-` or a command, where there is no path

    def read(self, allow_commands: bool = False) -> HtkFile:
        try:
            name = self.stream if self.path is None else existing_file(self.path)
            file = read_htk(name, allow_commands)
            if self.frames is None:
                return file
            first, last = self.frames
            require(
                first <= last < len(file.features),
                f"{name} has {len(file.features)} frames, so none from {first} to {last}. "
                "Correct the range.",
            )
            return file._replace(features=file.features[first : last + 1].copy())
        except AsrkitError as error:
            raise AsrkitError(f"{self.place}: {error}" if self.place else str(error)) from error


def list_htk(name: str) -> list[HtkEntry]:
    """Of a folder, a script file, one HTK file, or one that comes through a pipe."""
    path = Path(name)
    if not is_file_name(name):
        return [HtkEntry("stdin", None, stream=name)]
    if path.is_dir():
        return _in_folder(path)
    if path.suffix.lower() not in _LIST_SUFFIXES and _is_binary(path):
        return [HtkEntry(_key(path.stem), path)]
    return [_entry(line, name, number) for number, line in listed_lines(name, False)]


def file_name(key: str) -> str:
    """An id stays one name inside a folder, whatever it holds, and is read back as it was."""
    return as_file_name(escaped(key) + SUFFIXES[0])


def _is_binary(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return b"\0" in file.read(4)


def _key(name: str) -> str:
    name = name.encode("utf-8", "surrogateescape").decode("utf-8", "surrogateescape")  # any locale
    return unicodedata.normalize("NFC", "_".join(unescaped(name).split()))


def _in_folder(folder: Path) -> list[HtkEntry]:
    """A file's name is its id. Where two share a name, the folders that they are in are too."""
    found = sorted(path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    paths = [
        path
        for path in found
        if path.suffix.lower() in SUFFIXES and not any(part[0] == "." for part in path.parts)
    ]
    require(
        paths,
        f"{folder}: no file in it ends in {', '.join(SUFFIXES)}. "
        "List the files in a script file, and give that after htk:.",
    )
    counts = Counter(path.stem for path in paths)
    names = (p.stem if counts[p.stem] == 1 else p.with_suffix("").as_posix() for p in paths)
    return [HtkEntry(_key(name), folder / path) for name, path in zip(names, paths, strict=True)]


def _entry(line: str, script: str, number: int) -> HtkEntry:
    """Kaldi's `id path` is read too. A file that is there wins over any other reading."""
    location, key, frames = line.strip('"'), None, None

    def is_there() -> bool:
        return os.path.exists(find_listed(location, script))  # noqa: PTH110

    if not is_there() and (match := _FRAMES.search(location)):
        location, frames = location[: match.start()], (int(match[1]), int(match[2]))
    if not is_there() and len(fields := re.split(r"=|\s", location, maxsplit=1)) == 2:
        key, location = fields[0], fields[1].lstrip("= \t").strip('"')
        if PurePath(key).suffix.lower() in SUFFIXES:
            key = PurePath(key).stem
    path = find_listed(location, script)
    return HtkEntry(_key(key or path.stem), path, frames, f"{script}, line {number}")
