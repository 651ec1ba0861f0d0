"""Fetching a corpus's archive from the first mirror that has it."""

import hashlib
import logging
import shutil
import sys
from collections.abc import Sequence
from functools import partial
from http.client import HTTPException
from pathlib import Path
from urllib.request import Request, urlopen

from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn

from asrkit.data.archive import unpack
from asrkit.data.folders import make_folder_once
from asrkit.errors import AsrkitError, require
from asrkit.io.text import read_lines

logger = logging.getLogger(__name__)

TIMEOUT = 30.0  # seconds of silence after which a mirror is given up

_CHUNK_BYTES = 1 << 16
_CHECKSUM_FILE = ".archive.sha256"  # records which archive a finished folder came from


def download_corpus(urls: Sequence[str], directory: Path, sha256: str | None = None) -> Path:
    """Unpack the archive into `directory`, unless an earlier call did, and return `directory`."""
    expected = sha256.lower() if sha256 else None
    make_folder_once(directory, _CHECKSUM_FILE, partial(_try_mirrors, urls, expected))
    recorded = [line for _, line in read_lines(directory / _CHECKSUM_FILE)]
    require(
        expected is None or recorded == [expected],
        f"{directory}: came from an archive with another checksum. Remove it to download it again.",
    )
    return directory


def _try_mirrors(urls: Sequence[str], expected: str | None, folder: Path) -> None:
    failures = []
    for number, url in enumerate(urls, 1):
        try:
            _fetch_and_unpack(url, expected, folder)
            return
        except (AsrkitError, OSError, HTTPException, ValueError) as error:
            failures.append(f"  {url}: {getattr(error, 'reason', error)}\n")
        if number < len(urls):
            logger.warning("%s. Trying the next mirror.", failures[-1].strip())
        shutil.rmtree(folder)
        folder.mkdir()
    raise AsrkitError(
        f"The corpus could not be downloaded.\n{''.join(failures)}"
        "Download and unpack it by hand, then pass corpus.root=DIR."
    )


def _fetch_and_unpack(url: str, expected: str | None, folder: Path) -> None:
    archive = folder.parent / "archive"
    checksum = _fetch(url, archive)
    require(expected in (None, checksum), f"its SHA-256 checksum is {checksum}, not {expected}")
    unpack(archive, folder)
    (folder / _CHECKSUM_FILE).write_text(checksum + "\n", encoding="ascii")


def _fetch(url: str, target: Path) -> str:
    """Save what is at `url`, and return its SHA-256 checksum."""
    require(url.lower().startswith(("http://", "https://")), "not an http or https address")
    request = Request(url, headers={"User-Agent": "asrkit"})
    digest = hashlib.sha256()
    with urlopen(request, timeout=TIMEOUT) as response, target.open("wb") as file, _bar() as bar:
        size = response.length
        task = bar.add_task("Downloading", total=size)
        while chunk := response.read(_CHUNK_BYTES):
            file.write(chunk)
            digest.update(chunk)
            bar.advance(task, len(chunk))
        require(size in (None, file.tell()), f"it stopped after {file.tell()} of {size} bytes")
    return digest.hexdigest()


def _bar() -> Progress:
    return Progress(
        "{task.description}",
        BarColumn(),
        DownloadColumn(),
        TimeRemainingColumn(),
        console=Console(stderr=True, quiet=not sys.stderr.isatty()),
        transient=True,
        disable=not sys.stderr.isatty(),
    )
