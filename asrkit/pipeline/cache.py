"""Steps whose results are kept under a hash of all that they depend on."""

import logging
import shutil
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from asrkit.errors import AsrkitError
from asrkit.io.stored import Arrays, Fields, Format
from asrkit.pipeline.digests import FileDigests, digest_of

logger = logging.getLogger(__name__)

_RECORD = Format("asrkit-step", 1)
_CHECKPOINT = Format("asrkit-checkpoint", 1)


class Artifact(NamedTuple):
    """What a finished step left. `digest` is of the folder's contents."""

    folder: Path
    digest: str
    seconds: float


class Workspace:
    """Where a running step writes. `folder` starts empty; only a checkpoint outlives a kill."""

    def __init__(self, name: str, root: Path) -> None:
        self.name, self.folder = name, root / "output"
        self._checkpoint, self._started = root / "checkpoint.safetensors", time.perf_counter()
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir(parents=True)

    @property
    def seconds(self) -> float:
        """Spent on the step so far, with the work that it resumed from."""
        return time.perf_counter() - self._started

    def save_checkpoint(self, arrays: Arrays, fields: Fields) -> None:
        record = {"seconds": self.seconds, "step": fields, "checksums": _checksums(arrays)}
        _CHECKPOINT.write_arrays(self._checkpoint, arrays, record)

    def load_checkpoint(self) -> tuple[Arrays, Fields] | None:
        if not self._checkpoint.exists():
            return None
        with suppress(AsrkitError, KeyError):
            arrays, fields = _CHECKPOINT.read_arrays(self._checkpoint)
            if fields["checksums"] == _checksums(arrays):
                self._started -= fields["seconds"]
                return arrays, fields["step"]
        logger.warning("%s: its checkpoint is damaged, so it starts again.", self.name)
        return None


def _checksums(arrays: Arrays) -> dict[str, int]:
    return {name: zlib.crc32(array.tobytes()) for name, array in arrays.items()}


class Cache:
    """Several runs may share one: each step is locked while it is being made."""

    def __init__(self, root: Path) -> None:
        root.mkdir(parents=True, exist_ok=True)
        self.root, self.digests = root, FileDigests(root / "digests.json")

    def step(
        self, name: str, version: int, inputs: dict[str, Any], work: Callable[[Workspace], None]
    ) -> Artifact:
        """Run `work`, unless it has finished before with this version and these inputs.

        `inputs` holds the settings and the digests of all that `work` reads. Raise `version`
        whenever a change to the code changes what the step writes.
        """
        entry = f"{name.replace(' ', '-')}-{digest_of([version, inputs])[:20]}"
        done, partial = self.root / entry, self.root / f"{entry}.partial"
        with exclusive(self.root / f"{entry}.lock", name):
            if artifact := self._finished(name, done):
                logger.info("%s: up to date", name)
                return artifact
            workspace = Workspace(name, partial)
            work(workspace)
            digest, seconds = self.digests.of_folder(workspace.folder), workspace.seconds
            record = {"name": name, "inputs": inputs, "digest": digest, "seconds": seconds}
            _RECORD.write_json(partial / "step.json", record)
            partial.rename(done)
            for leftover in done.glob("*checkpoint*"):
                leftover.unlink()
        logger.info("%s: done in %.1f s", name, seconds)
        return Artifact(done / "output", digest, seconds)

    def _finished(self, name: str, entry: Path) -> Artifact | None:
        if not entry.exists():
            return None
        with suppress(AsrkitError, KeyError):
            record = _RECORD.read_json(entry / "step.json")
            if self.digests.of_folder(entry / "output") == record["digest"]:
                return Artifact(entry / "output", record["digest"], record["seconds"])
        logger.warning("%s: its files in %s have changed, so it runs again.", name, entry)
        shutil.rmtree(entry)
        return None


@contextmanager
def exclusive(path: Path, name: str) -> Iterator[None]:
    """Hold a lock that the system releases if the process dies."""
    lock = FileLock(path)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        logger.info("%s: waiting for another run that is working on it", name)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()
