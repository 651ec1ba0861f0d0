"""Running the commands that a corpus gives in place of audio files, if the user allows it.

Each runs once and its output is kept as a file. So segments can seek in it, and no manifest that
asrkit writes holds a command.
"""

import hashlib
import json
import os
import re
import shlex
import subprocess
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from asrkit.data.forms.listing import BadEntry, Command, Fault, Listing
from asrkit.errors import AsrkitError
from asrkit.io.atomic import replacing, write_bytes
from asrkit.io.user_cache import in_user_cache, mark_used

ALLOW = "If you trust the corpus, pass --allow-commands (in a recipe, corpus.allow_commands=true)."


def refusal(command: Command) -> str:
    cause = f"the audio is a command ({command.line[:80]}), which could do anything"
    return f"{command.origin}: {cause}. {ALLOW}"


def run_commands(listing: Listing, allowed: bool, folder: Path | None = None) -> None:
    """Replace each command by a file in `folder`, or else in the user's cache."""
    outputs: dict[str, Path | str] = {}
    entries, listing.entries = listing.entries, []
    for entry in entries:
        if not isinstance(command := entry.audio, Command):
            listing.entries.append(entry)
            continue
        if not allowed:
            raise AsrkitError(refusal(command))
        if command.line not in outputs:
            try:
                run = partial(output_of, command)
                outputs[command.line] = run(folder) if folder else in_user_cache("commands", run)
            except BadEntry as error:
                outputs[command.line] = str(error)
        if isinstance(output := outputs[command.line], Path):
            listing.entries.append(entry._replace(audio=output))
        else:
            listing.drop(entry, BadEntry(Fault.COMMAND, output))


def output_of(command: Command, folder: Path) -> Path:
    """An earlier output serves while the files that the command names are unchanged.

    Running it again would not do: sox dithers, so every run would see new audio and train again.
    """

    def run(file: BinaryIO) -> None:
        result = subprocess.run(
            command.line, shell=True, stdin=subprocess.DEVNULL, stdout=file, stderr=subprocess.PIPE
        )
        if result.returncode or not os.fstat(file.fileno()).st_size:
            said = result.stderr.decode(errors="replace").strip().rpartition("\n")[2][:200]
            status = f"exit status {result.returncode}" if result.returncode else "no output"
            raise BadEntry(
                Fault.COMMAND,
                f"{command.origin}: the command failed ({said or status}). "
                f"Check that it writes audio when run from {Path.cwd()}.",
            )

    name = json.dumps([command.line, str(Path.cwd())]).encode()
    return kept_file(name, stamps_of(_named_files(command.line)), run, folder)


def kept_file(
    name: bytes,
    stamps: bytes,
    write: Callable[[BinaryIO], object],
    folder: Path,
    suffix: str = ".wav",
) -> Path:
    """The file in `folder` for that name. It is written again unless it has these same stamps."""
    key = hashlib.sha256(name).hexdigest()
    path = folder / key[:2] / f"{key[:32]}{suffix}"
    record = path.with_suffix(".inputs")
    if stamps and path.is_file() and record.is_file() and record.read_bytes() == stamps:
        mark_used(path)
        mark_used(record)
        return path
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
        write(file)
    write_bytes(record, stamps)
    return path


def stamps_of(files: Iterable[Path]) -> bytes:
    """What the file system says of each file."""
    statuses = map(Path.stat, files)
    return "".join(f"{s.st_size} {s.st_mtime_ns} {s.st_ctime_ns}\n" for s in statuses).encode()


def _named_files(line: str) -> list[Path]:
    """The files that a command names, other than its program."""
    words = re.split(r"[\s|;<>=()'\"]+", line)
    with suppress(ValueError):
        words += shlex.split(line)
    return list(map(Path, sorted(set(filter(os.path.isfile, words)) - set(words[:1]))))
