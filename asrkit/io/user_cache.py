"""The user's cache, which keeps what belongs to no run, and the bounds on its size."""

import atexit
import logging
import os
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from math import inf
from pathlib import Path
from tempfile import mkdtemp
from typing import NamedTuple, TypeVar

import platformdirs

from asrkit.errors import AsrkitError
from asrkit.io.stored import Arrays, Format

logger = logging.getLogger(__name__)

Result = TypeVar("Result")


class Bound(NamedTuple):
    pattern: str  # of the entries, so that nothing else in the folder is ever deleted
    entries: float = inf
    gigabytes: float = inf
    spared_hours: float = 0  # since an entry's last use: another process may still need it


_HEX, _SUFFIX = "[0-9a-f]", ".cached.safetensors"
BOUNDS = {
    "graphs": Bound(f"*-{_HEX * 20}*", entries=500, gigabytes=4, spared_hours=1),
    "models": Bound(f"*{_HEX * 16}", entries=4, spared_hours=24),
    "lm": Bound(f"*{_SUFFIX}", entries=8),
    "g2p": Bound(f"*{_SUFFIX}", entries=8),
    "nodes": Bound(f"{_HEX * 20}/??/{_HEX * 38}.safetensors", gigabytes=10, spared_hours=24),
    "commands": Bound(f"??/{_HEX * 32}.*", gigabytes=10, spared_hours=24),
}


def user_cache(name: str) -> Path:
    """A folder under `$ASRKIT_CACHE`, or else under the user's cache folder, trimmed at exit."""
    root = os.environ.get("ASRKIT_CACHE") or platformdirs.user_cache_dir("asrkit")
    folder = Path(os.path.expanduser(root), name).absolute()  # noqa: PTH111, Path's needs a home
    _trim_at_exit(folder)
    return folder


def in_user_cache(name: str, work: Callable[[Path], Result]) -> Result:
    """Run `work` on that folder. If it is full or read-only, use one that lasts for the process."""
    try:
        return work(user_cache(name))
    except OSError as error:
        logger.debug("Nothing is cached in %s: %s", user_cache(name), error)
    try:
        return work(_temporary() / name)
    except OSError as error:
        raise AsrkitError(
            f"{user_cache(name)}: neither this nor a temporary folder can be used ({error}). "
            "Set ASRKIT_CACHE to a folder that you can write to."
        ) from error


def mark_used(entry: Path) -> None:
    with suppress(OSError):
        os.utime(entry)


def trim(folder: Path) -> None:
    """Delete the least recently used entries of one of the cache's folders, down to its bound."""
    bound, found, total = BOUNDS[folder.name], [], 0.0
    for entry in folder.glob(bound.pattern):
        with suppress(OSError):  # another process may be trimming too
            files = filter(Path.is_file, [entry, *entry.rglob("*")])
            size = sum(each.st_size / max(each.st_nlink, 1) for each in map(Path.stat, files))
            found.append((entry.stat().st_mtime, size, entry))
    for count, (used, size, entry) in enumerate(sorted(found, reverse=True), 1):
        total += size
        is_beyond = count > bound.entries or total > bound.gigabytes * 1e9
        if is_beyond and time.time() - used >= bound.spared_hours * 3600:
            with suppress(OSError):
                (shutil.rmtree if entry.is_dir() else Path.unlink)(entry)


def load_entry(folder: Path, key: str, stored: Format) -> Arrays | None:
    """What `store_entry` was given, unless it is gone or damaged."""
    mark_used(entry := folder / f"{key}{_SUFFIX}")
    with suppress(AsrkitError):
        return stored.read_arrays(entry)[0]
    return None


def store_entry(folder: Path, key: str, stored: Format, arrays: Arrays) -> None:
    """Keep the arrays, if the folder allows it."""
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        stored.write_arrays(folder / f"{key}{_SUFFIX}", arrays)
        trim(folder)


@cache
def _trim_at_exit(folder: Path) -> None:
    @atexit.register
    def quietly() -> None:
        with suppress(OSError):
            trim(folder)


@cache
def _temporary() -> Path:
    folder = Path(mkdtemp(prefix="asrkit-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
