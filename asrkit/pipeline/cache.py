"""Steps whose results are kept under a hash of all that they depend on."""

import logging
import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from asrkit.errors import AsrkitError
from asrkit.io.stored import Arrays, Fields, Format
from asrkit.io.user_cache import in_user_cache, mark_used
from asrkit.pipeline.digests import FileDigests, digest_of
from asrkit.ranks.world import by_leader, is_leader
from asrkit.version import __version__

logger = logging.getLogger(__name__)

_RECORD = Format("asrkit-step", 1)
_CHECKPOINT = Format("asrkit-checkpoint", 1)


class Artifact(NamedTuple):
    """What a finished step left. `digest` is of the folder's contents."""

    folder: Path
    digest: str
    seconds: float


class Workspace:
    """Where a running step writes. `folder` starts empty; only a checkpoint outlives a kill.

    All ranks see the same paths, and only the leader writes to them.
    """

    def __init__(self, name: str, root: Path) -> None:
        self.name, self.folder, self._root = name, root / "output", root
        self._checkpoint, self._started = root / "checkpoint.safetensors", time.perf_counter()

    @property
    def seconds(self) -> float:
        """Spent on the step so far, with the work that it resumed from."""
        return time.perf_counter() - self._started

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir(parents=True)

    def attachment(self, name: str) -> Path:
        """A place for a part of a checkpoint that is too large to write each time."""
        return self._root / f"checkpoint-{name}"

    def save_checkpoint(self, arrays: Arrays, fields: Fields, attachment: str = "") -> None:
        """Any other attachment than the one named is deleted."""
        _CHECKPOINT.write_arrays(
            self._checkpoint, arrays, {"seconds": self.seconds, "step": fields}
        )
        for path in self._root.glob("checkpoint-*"):
            if path != self.attachment(attachment):
                shutil.rmtree(path)

    def load_checkpoint(
        self, is_sound: Callable[[Fields], bool] = lambda _: True
    ) -> tuple[Arrays, Fields] | None:
        if not self._checkpoint.exists():
            return None
        with suppress(AsrkitError, KeyError):
            arrays, fields = _CHECKPOINT.read_arrays(self._checkpoint)
            if is_sound(fields["step"]):
                self._started -= fields["seconds"]
                return arrays, fields["step"]
        logger.warning("%s: its checkpoint is damaged, so it starts again.", self.name)
        self._checkpoint.unlink()
        return None


class Cache:
    """Several runs may share one: each step is locked while it is being made."""

    def __init__(self, root: Path, level: int = logging.INFO) -> None:
        """`level` is that of the messages that say how each step went."""
        root.mkdir(parents=True, exist_ok=True)
        self._level = level
        self.root, self.digests = root, FileDigests(root / "digests.json")

    def step(
        self, name: str, version: int, inputs: dict[str, Any], work: Callable[[Workspace], None]
    ) -> Artifact:
        """Have the leader run `work`, unless it has finished before on these inputs.

        `inputs` holds the settings and the digests of all that `work` reads. Raise `version`
        whenever a change to the code changes what the step writes.
        """
        return by_leader(lambda: self.shared_step(name, version, inputs, work))

    def shared_step(
        self, name: str, version: int, inputs: dict[str, Any], work: Callable[[Workspace], None]
    ) -> Artifact:
        """Like `step`, but every rank runs `work`."""
        entry = f"{name.replace(' ', '-')}-{digest_of([__version__, version, inputs])[:20]}"
        done, partial = self.root / entry, self.root / f"{entry}.partial"
        with exclusive(self.root / f"{entry}.lock", name):
            if artifact := by_leader(lambda: self._finished(name, done)):
                logger.log(self._level, "%s: up to date", name)
                return artifact
            workspace = Workspace(name, partial)
            by_leader(workspace.clear)
            work(workspace)
            artifact = by_leader(lambda: self._complete(workspace, inputs, done))
        logger.log(self._level, "%s: done in %.1f s", name, artifact.seconds)
        return artifact

    def _complete(self, workspace: Workspace, inputs: dict[str, Any], entry: Path) -> Artifact:
        digest, seconds = self.digests.of_folder(workspace.folder), workspace.seconds
        record = {"name": workspace.name, "inputs": inputs, "digest": digest, "seconds": seconds}
        _RECORD.write_json(workspace.folder.parent / "step.json", record)
        workspace.folder.parent.rename(entry)
        for leftover in entry.glob("*checkpoint*"):
            if leftover.is_dir():
                shutil.rmtree(leftover)
            else:
                leftover.unlink()
        return Artifact(entry / "output", digest, seconds)

    def _finished(self, name: str, entry: Path) -> Artifact | None:
        if not entry.exists():
            return None
        with suppress(AsrkitError, KeyError):
            record = _RECORD.read_json(entry / "step.json")
            if self.digests.of_folder(entry / "output") == record["digest"]:
                mark_used(entry)
                return Artifact(entry / "output", record["digest"], record["seconds"])
        logger.warning("%s: its files in %s have changed, so it runs again.", name, entry)
        shutil.rmtree(entry)
        return None


def user_step(
    folder: str,
    name: str,
    version: int,
    inputs: dict[str, Any],
    work: Callable[[Workspace], None],
    quietly: bool = False,
) -> Path:
    """The output of a step that belongs to no run, kept in that folder of the user's cache."""

    def run(root: Path) -> Path:
        cache = Cache(root, logging.DEBUG if quietly else logging.INFO)
        done = cache.step(name, version, inputs, work)
        cache.digests.save()
        return done.folder

    return in_user_cache(folder, run)


def link(source: Path, target: Path) -> None:
    """Give one step a file of another's, without a second copy if the file system allows it."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


@contextmanager
def exclusive(path: Path, name: str) -> Iterator[None]:
    """The leader holds a lock, which the system releases if the process dies."""
    if not is_leader():
        yield
        return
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
