"""Fetching a corpus's files from the first mirror that has them, and unpacking its archives."""

import logging
import lzma
import shutil
import stat
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PureWindowsPath
from typing import IO

import pooch

from asrkit.data.folders import make_folder_once
from asrkit.errors import AsrkitError, require
from asrkit.io.text import read_lines

logger = logging.getLogger(__name__)

TIMEOUT = 30.0  # seconds of silence after which a mirror is given up

_CHECKSUM_FILE = ".archive.sha256"  # records which download a finished folder came from
_MD5_DIGITS = 32

_Install = Callable[[Path, Path], object]  # moves what was fetched into a folder
# zipfile raises RuntimeError for encryption and for compression methods that it lacks.
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, EOFError, zlib.error, lzma.LZMAError, RuntimeError)


def download_corpus(urls: Sequence[str], directory: Path, checksum: str | None = None) -> Path:
    """Unpack the archive into `directory`, unless an earlier call did, and return `directory`.

    `checksum` is the archive's SHA-256, or its MD5 where the publisher gives only that.
    """
    advice = "Download and unpack it by hand, then pass corpus.root=DIR."
    _download_once(urls, directory, checksum, unpack, "The corpus", advice)
    return directory


def download_file(urls: Sequence[str], path: Path, checksum: str | None, key: str) -> Path:
    """Fetch a file into a folder of its own, once. `key` is the setting that could replace it."""

    def install(fetched: Path, folder: Path) -> None:
        fetched.rename(folder / path.name)

    advice = f"Download it by hand, then pass {key}=FILE."
    _download_once(urls, path.parent, checksum, install, path.name, advice)
    require(path.exists(), f"{path}: it is gone. Remove its folder to download it again.")
    return path


def _download_once(
    urls: Sequence[str],
    directory: Path,
    checksum: str | None,
    install: _Install,
    subject: str,
    advice: str,
) -> None:
    expected = checksum.lower() if checksum else None

    def try_mirrors(folder: Path) -> None:
        failures = []
        for number, url in enumerate(urls, 1):
            try:
                _fetch_and_install(url, expected, install, folder)
                return
            except (AsrkitError, OSError, ValueError) as error:
                failures.append(f"  {url}: {str(error).partition(' for url:')[0]}\n")
            if number < len(urls):
                logger.warning("%s. Trying the next mirror.", failures[-1].strip())
            shutil.rmtree(folder)
            folder.mkdir()
        raise AsrkitError(f"{subject} could not be downloaded.\n{''.join(failures)}{advice}")

    make_folder_once(directory, _CHECKSUM_FILE, try_mirrors)
    recorded = [line for _, line in read_lines(directory / _CHECKSUM_FILE)]
    require(
        expected is None or expected in recorded,
        f"{directory}: came from a file with another checksum. Remove it to download it again.",
    )


def _fetch_and_install(url: str, expected: str | None, install: _Install, folder: Path) -> None:
    require(url.lower().startswith(("http://", "https://")), "not an http or https address")
    fetched = folder.parent / "fetched"
    # Without compression on the way, the file's length is known and can be checked.
    headers = {"User-Agent": "asrkit", "Accept-Encoding": "identity"}
    fetch = pooch.HTTPDownloader(sys.stderr.isatty(), 1 << 16, timeout=TIMEOUT, headers=headers)
    fetch(url, fetched, None)
    sha256, md5 = (pooch.file_hash(str(fetched), kind) for kind in ("sha256", "md5"))
    kind, found = ("MD5", md5) if len(expected or "") == _MD5_DIGITS else ("SHA-256", sha256)
    require(expected in (None, found), f"its {kind} checksum is {found}, not {expected}")
    install(fetched, folder)
    (folder / _CHECKSUM_FILE).write_text(f"{sha256}\n{md5}\n", encoding="ascii")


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
