"""Writing a folder that appears whole or not at all, and never over another."""

import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from asrkit.errors import require


@contextmanager
def new_folder(path: Path) -> Iterator[Path]:
    """Yields a place to write, which becomes `path` if the block succeeds. That may be empty."""
    require(
        not path.exists() or (path.is_dir() and not any(path.iterdir())),
        f"{path}: this exists already. Remove it, or name another folder.",
    )
    path = path.resolve()
    was_there = path.exists()  # it may be a mount point or the working folder, so it must stay
    aside = (path if was_there else path.parent) / f".{path.name}.{uuid.uuid4().hex[:8]}.partial"
    aside.mkdir(parents=True)
    try:
        yield aside
        if not was_there:
            aside.rename(path)
            return
        for each in list(aside.iterdir()):
            each.rename(path / each.name)
    finally:
        shutil.rmtree(aside, ignore_errors=True)
