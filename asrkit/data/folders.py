"""A corpus's folders: finding files in them, and making one exactly once whatever other runs do."""

import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

from filelock import FileLock

from asrkit.errors import AsrkitError, require


def visible(folder: Path) -> list[Path]:
    """A folder's entries by name, without those that file managers and archivers add."""
    paths = (path for path in folder.iterdir() if _is_visible(path.name))
    return sorted(paths, key=lambda path: path.name)


def require_folder(path: Path, advice: str) -> None:
    require(path.exists(), f"{path}: no such folder. {advice}")
    require(path.is_dir(), f"{path}: this is a file; if it is an archive, unpack it. {advice}")


def walk(
    root: Path, on_error: Callable[[OSError], object] | None = None
) -> Iterator[tuple[str, list[str]]]:
    """Each visible folder with its files' names, in order. A link leads to a folder only once."""
    seen = set()
    for folder, below, names in os.walk(root, onerror=on_error, followlinks=True):
        if (real := os.path.realpath(folder)) in seen:
            below.clear()
            continue
        seen.add(real)
        below[:] = sorted(filter(_is_visible, below))
        yield folder, sorted(filter(_is_visible, names))


def _is_visible(name: str) -> bool:
    return not name.startswith((".", "__MACOSX", "lost+found"))


def make_folder_once(folder: Path, marker: str, fill: Callable[[Path], None]) -> None:
    """Unless `folder` holds the file `marker`, have `fill` write it aside, then rename it.

    `fill` is given an empty folder, whose parent is scratch space. Nothing is ever overwritten.
    """
    try:
        folder = folder.resolve()
        if (folder / marker).exists():  # before the lock, which a read-only disk would refuse
            return
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.parent / f".{folder.name}.lock"):
            if not (folder / marker).exists():
                _fill_aside(folder, fill)
    except OSError as error:
        raise AsrkitError(
            f"{folder}: cannot be written ({error.strerror or error}). "
            "Check the permissions and the free space, or choose another folder."
        ) from error


def _fill_aside(folder: Path, fill: Callable[[Path], None]) -> None:
    require(
        not folder.exists() or (folder.is_dir() and not any(folder.iterdir())),
        f"{folder}: already holds something else. Remove it, or choose another folder.",
    )
    scratch = folder.parent / f".{folder.name}.partial"
    shutil.rmtree(scratch, ignore_errors=True)  # left by a killed run
    aside = scratch / "content"
    aside.mkdir(parents=True)
    try:
        fill(aside)
        aside.replace(folder)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
