"""Keeping what was made from a large file in the user's cache, under a hash of the contents."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from asrkit.io.outputs import file_digest
from asrkit.io.stored import Arrays, Format
from asrkit.io.user_cache import load_entry, store_entry, user_cache

MIN_CACHED_BYTES = 4_000_000  # a smaller file is read in a second or so
_FORMAT = Format("asrkit-lm-cache", 1)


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
        stamp, key = _stamp(source), _key(source, recipe)
    except OSError:
        return build()  # which says what is wrong with the file
    if arrays := load_entry(user_cache("lm"), key, _FORMAT):
        return arrays
    arrays = build()
    with suppress(OSError):
        if _stamp(source) == stamp:
            store_entry(user_cache("lm"), key, _FORMAT, arrays)
    return arrays


def _stamp(source: Path) -> tuple[int, int]:
    status = source.stat()
    return status.st_size, status.st_mtime_ns


def _key(source: Path, recipe: str) -> str:
    text = f"{file_digest(source)} {recipe}"
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()
