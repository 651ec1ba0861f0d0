"""Sets of HTK files: a folder, or a script file whose lines are `path` or `id=path[first,last]`."""

import os
import re
import unicodedata
from collections import Counter
from pathlib import Path, PurePath
from typing import NamedTuple

from asrkit.errors import AsrkitError, require
from asrkit.io.ark_scripts import as_file_name, existing_file, find_listed, listed_lines
from asrkit.io.ark_streams import is_file_name
from asrkit.io.file_names import escaped, unescaped
from asrkit.io.htk import HtkFile, read_htk

SUFFIXES = (".htk", ".mfc", ".mfcc", ".plp", ".fbk", ".fbank", ".fea", ".feat", ".lpc", ".usr")

_LIST_SUFFIXES = (".scp", ".list", ".lst", ".txt")
_FRAMES = re.compile(r"\[([0-9]{1,10}),([0-9]{1,10})\]$")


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
