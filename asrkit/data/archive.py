"""Unpacking tar and zip archives as plain files, all of them inside one folder."""

import lzma
import shutil
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from typing import IO

from asrkit.errors import AsrkitError, require

# zipfile raises RuntimeError for encryption and for compression methods that it lacks.
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, EOFError, zlib.error, lzma.LZMAError, RuntimeError)


def unpack(archive: Path, folder: Path) -> None:
    """Refuses links, devices and paths that lead outside. Owners and modes are not restored."""
    try:
        members = _tar_files(archive) if tarfile.is_tarfile(archive) else _zip_files(archive)
        for name, content in members:
            target = _inside(folder, name)
            target.parent.mkdir(parents=True, exist_ok=True)
            with content, target.open("wb") as file:
                shutil.copyfileobj(content, file)
    except _DAMAGE as error:
        raise AsrkitError("it is not a complete tar or zip archive") from error
    require(any(folder.iterdir()), "the archive holds no files")


def _tar_files(path: Path) -> Iterator[tuple[str, IO[bytes]]]:
    with tarfile.open(path) as archive:
        for member in archive:
            require(member.isfile() or member.isdir(), _not_plain(member.name))
            if content := archive.extractfile(member):
                yield member.name, content


def _zip_files(path: Path) -> Iterator[tuple[str, IO[bytes]]]:
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            require(not stat.S_ISLNK(member.external_attr >> 16), _not_plain(member.filename))
            if not member.is_dir():
                yield member.filename, archive.open(member)


def _inside(folder: Path, name: str) -> Path:
    path = PureWindowsPath(name)  # which splits at both kinds of slash, and knows drive letters
    require(
        path.parts and not path.anchor and ".." not in path.parts,
        f"the archive's member {name!r} lies outside its folder",
    )
    return folder.joinpath(*path.parts)


def _not_plain(name: str) -> str:
    return f"the archive's member {name!r} is a link or a device"
