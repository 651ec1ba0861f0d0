"""Hashes of contents, which decide whether a step must run again."""

import hashlib
import json
import os
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from asrkit.errors import AsrkitError
from asrkit.io.stored import Format
from asrkit.kernels.parallel import ordered_map
from asrkit.ranks.world import by_leader, is_leader

_MEMO = Format("asrkit-digests", 1)
# A file this new could change again without its time stamps showing it.
_SETTLED_NANOSECONDS = 2 * 10**9


def digest_of(value: Any) -> str:
    """Of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


class FileDigests:
    """Hashes files, and remembers each hash for as long as the file system shows no change."""

    def __init__(self, memo: Path) -> None:
        self._memo = memo
        self._known: dict[str, list[Any]] = {}
        with suppress(AsrkitError):
            self._known = _MEMO.read_json(memo).get("files", {}) if is_leader() else {}

    def of_files(self, paths: Iterable[Path]) -> str:
        """One digest of the contents, in order. The names play no part."""
        return by_leader(lambda: digest_of(list(ordered_map(self._of_input, paths))))

    def of_folder(self, folder: Path) -> str:
        """Of names and contents. A failure to read is raised, lest it pass for a change."""

        def compute() -> str:
            files = sorted(path for path in folder.rglob("*") if path.is_file())
            names = [path.relative_to(folder).as_posix() for path in files]
            return digest_of([names, list(ordered_map(self._of_file, files))])

        return by_leader(compute)

    def save(self) -> None:
        """Files of the cache itself are forgotten once they are gone."""
        if is_leader():
            own = f"{self._memo.parent.absolute()}{os.sep}"
            files = {
                k: v for k, v in self._known.items() if not k.startswith(own) or Path(k).exists()
            }
            _MEMO.write_json(self._memo, {"files": files}, indent=None)

    def _of_input(self, path: Path) -> str:
        try:
            return self._of_file(path)
        except OSError:
            return "unreadable"  # the step that reads the file says why

    def _of_file(self, path: Path) -> str:
        status, name = path.stat(), str(path.absolute())
        stamp = [status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino]
        if (known := self._known.get(name)) and known[0] == stamp:
            return known[1]
        digest = hashlib.sha256()
        with path.open("rb") as file:
            while block := file.read(1 << 20):
                digest.update(block)
        if time.time_ns() - status.st_ctime_ns > _SETTLED_NANOSECONDS:
            self._known[name] = [stamp, digest.hexdigest()]
        return digest.hexdigest()
