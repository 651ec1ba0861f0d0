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
from contextlib import suppress
from functools import partial
from pathlib import Path

from asrkit.data.forms.listing import BadEntry, Command, Fault, Listing
from asrkit.errors import AsrkitError
from asrkit.io.atomic import replacing, write_bytes
from asrkit.io.user_cache import in_user_cache, mark_used


def refusal(command: Command) -> str:
    return (
        f"{command.origin}: the audio is a command ({command.line[:80]}), which could do anything. "
        "If you trust the corpus, pass --allow-commands (in a recipe, corpus.allow_commands=true)."
    )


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
                run = partial(_output_of, command)
                outputs[command.line] = run(folder) if folder else in_user_cache("commands", run)
            except BadEntry as error:
                outputs[command.line] = str(error)
        if isinstance(output := outputs[command.line], Path):
            listing.entries.append(entry._replace(audio=output))
        else:
            listing.drop(entry, BadEntry(Fault.COMMAND, output))


def _output_of(command: Command, folder: Path) -> Path:
    """An earlier output serves while the files that the command names are unchanged.

    Running it again would not do: sox dithers, so every run would see new audio and train again.
    """
    stamps = _stamps(command.line)
    key = hashlib.sha256(json.dumps([command.line, str(Path.cwd())]).encode()).hexdigest()
    path, record = folder / key[:2] / f"{key[:32]}.wav", folder / key[:2] / f"{key[:32]}.inputs"
    if stamps and path.is_file() and record.is_file() and record.read_bytes() == stamps:
        mark_used(path)
        mark_used(record)
        return path
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as file:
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
    write_bytes(record, stamps)
    return path


def _stamps(line: str) -> bytes:
    """What the file system says of each file that the line names. Empty if it names no data."""
    words = re.split(r"[\s|;<>=()'\"]+", line)
    with suppress(ValueError):
        words += shlex.split(line)
    files = sorted(set(filter(os.path.isfile, words)) - set(words[:1]))
    statuses = (Path(name).stat() for name in files)
    return "".join(f"{s.st_size} {s.st_mtime_ns} {s.st_ctime_ns}\n" for s in statuses).encode()
