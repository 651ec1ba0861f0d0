"""Keeping what was made from a large file in the user's cache, under a hash of the contents."""

import hashlib
import logging
import os
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from asrkit.errors import AsrkitError
from asrkit.io.stored import Arrays, Format
from asrkit.io.user_cache import user_cache

logger = logging.getLogger(__name__)

MIN_CACHED_BYTES = 4_000_000  # a smaller file is read in a second or so
MAX_ENTRIES = 8

_FORMAT = Format("asrkit-lm-cache", 1)
_SUFFIX = ".cached.safetensors"


def is_cached(source: Path) -> bool:
    """Whether the file is worth caching. A pipe is not: it can be read only once."""
    with suppress(OSError):
        return source.is_file() and source.stat().st_size >= MIN_CACHED_BYTES
    return False


def cached(source: Path, recipe: str, build: Callable[[], Arrays]) -> Arrays:
    """What `build` makes of `source`. `recipe` spells out all else that the result depends on.

    No fault of the cache is an error: it only costs the time to build.
    """
    try:
        stamp, key = _stamp(source), _digest(source, recipe)
    except OSError:
        return build()  # which says what is wrong with the file
    if arrays := load_entry(user_cache("lm"), key, _FORMAT):
        return arrays
    arrays = build()
    with suppress(OSError):
        if _stamp(source) == stamp:
            store_entry(user_cache("lm"), key, _FORMAT, arrays)
    return arrays


def load_entry(folder: Path, key: str, stored: Format) -> Arrays | None:
    """What `store_entry` was given, unless it is gone or damaged."""
    entry = folder / f"{key}{_SUFFIX}"
    with suppress(AsrkitError):
        arrays, fields = stored.read_arrays(entry)
        if fields.get("checksum") == _checksum(arrays):
            with suppress(OSError):
                os.utime(entry)
            return arrays
    return None


def store_entry(folder: Path, key: str, stored: Format, arrays: Arrays) -> None:
    """Keep the arrays if the folder allows it, with the `MAX_ENTRIES` that were used last."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        stored.write_arrays(folder / f"{key}{_SUFFIX}", arrays, {"checksum": _checksum(arrays)})
        by_use = sorted(folder.glob(f"*{_SUFFIX}"), key=lambda path: path.stat().st_mtime_ns)
        for old in by_use[:-MAX_ENTRIES]:
            old.unlink()
    except OSError as error:
        logger.debug("Nothing is cached in %s: %s", folder, error)


def _stamp(source: Path) -> tuple[int, int]:
    status = source.stat()
    return status.st_size, status.st_mtime_ns


def _digest(source: Path, recipe: str) -> str:
    digest = hashlib.sha256(hashlib.sha256(recipe.encode(errors="backslashreplace")).digest())
    with source.open("rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


def _checksum(arrays: Arrays) -> int:
    total = 0
    for name, array in sorted(arrays.items()):
        total = zlib.crc32(f"{name} {array.dtype} {array.shape}".encode(), total)
        total = zlib.crc32(np.ascontiguousarray(array).ravel().data, total)
    return total
