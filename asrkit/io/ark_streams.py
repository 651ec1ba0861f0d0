"""The files, pipes and commands that Kaldi's names stand for, read without trusting a count."""

import gzip
import io
import os
import re
import stat
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, cast

from asrkit.errors import AsrkitError, require
from asrkit.io.atomic import replacing
from asrkit.io.outputs import Outputs, Source
from asrkit.io.text import GZIP_FAULTS, GZIP_MAGIC, unreadable

STANDARD = "-"
NOT_RUN = (
    "is a command, and was not run. If you trust it, add --allow-commands "
    "(in a recipe, corpus.allow_commands=true)."
)
MAX_VALUE_BYTES = 1 << 32  # of one matrix; an hour of 40 filter banks is 58 MB

_LOOKAHEAD, _PIECE = 1 << 12, 1 << 20


class Input:
    """Bytes in order. Memory is taken only for those that are really there.

    Attributes:
        key: The entry that is being read, for messages.
    """

    def __init__(self, file: IO[bytes], name: str, size: int | None, position: int = 0) -> None:
        self.name, self.size, self.position, self.key = name, size, position, ""
        self._file, self._ahead = cast(io.BufferedIOBase, file), b""

    def damaged(self, cause: str) -> AsrkitError:
        entry = f", utterance {self.key}" if self.key else ""
        return AsrkitError(
            f"{self.name}{entry}, byte {self.position}: {cause}. "
            "It is damaged, or another kind of file. Check the path, or write it again."
        )

    def check(self, condition: object, cause: str) -> None:
        if not condition:
            raise self.damaged(cause)

    def peek(self, count: int) -> bytes:
        """Fewer only at the end."""
        while len(self._ahead) < count and (more := self._read(_LOOKAHEAD)):
            self._ahead += more
        return self._ahead[:count]

    def take(self, count: int, thing: str) -> bytes:
        too_few = f"it ends within {thing}, which should have {count:,} bytes"
        self.check(self.size is None or count <= self.size - self.position, too_few)
        self.check(count <= MAX_VALUE_BYTES, f"{thing} is over {MAX_VALUE_BYTES:,} bytes long")
        pieces = [self._advance(count)]
        missing = count - len(pieces[0])
        while missing:
            pieces.append(self._read(min(missing, _PIECE)))
            self.check(pieces[-1], too_few)
            missing -= len(pieces[-1])
            self.position += len(pieces[-1])
        return b"".join(pieces)

    def until(self, end: re.Pattern[bytes], thing: str, limit: int = MAX_VALUE_BYTES) -> bytes:
        """All before the next byte that matches, or else all that is left."""
        pieces, start = [], self.position
        while self.peek(1):
            match = end.search(self._ahead)
            pieces.append(self._advance(match.start() if match else len(self._ahead)))
            self.check(self.position - start <= limit, f"{thing} is over {limit:,} bytes long")
            if match:
                break
        return b"".join(pieces)

    def _advance(self, count: int) -> bytes:
        taken, self._ahead = self._ahead[:count], self._ahead[count:]
        self.position += len(taken)
        return taken

    def _read(self, most: int) -> bytes:
        try:
            return self._file.read1(most)  # does not wait for more than a pipe has
        except GZIP_FAULTS as error:
            raise self.damaged("its gzip data ends early or is wrong") from error


def is_file_name(name: str) -> bool:
    return name != STANDARD and not name.endswith("|") and not name.startswith("|")


@contextmanager
def open_input(name: str, allow_commands: bool = False, offset: int = 0) -> Iterator[Input]:
    """A file, `-`, or `command |`. What is gzipped is unpacked."""
    with ExitStack() as stack:
        size = None
        if name == STANDARD:
            file, name = cast(IO[bytes], sys.stdin.buffer), "standard input"
        elif name.endswith("|"):
            file = stack.enter_context(_command(name[:-1], allow_commands, writes=False))
        else:
            file = stack.enter_context(_open_file(name))
            status = os.fstat(file.fileno())
            size = status.st_size if stat.S_ISREG(status.st_mode) else None
        if offset:
            require(
                offset < (size or 0),
                f"{name}: it has no byte {offset}. Copy it again, or write the scp file again.",
            )
            file.seek(offset)
        elif cast(io.BufferedReader, file).peek(2).startswith(GZIP_MAGIC):
            file, size = cast(IO[bytes], gzip.GzipFile(fileobj=file)), None
        yield Input(file, name, size, offset)


@contextmanager
def open_output(
    name: str, allow_commands: bool = False, source: Source = ()
) -> Iterator[IO[bytes]]:
    """A file, `-`, or `| command`. A file appears when complete, and a `.gz` one is packed."""
    path = Path(name)
    if name == STANDARD:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
    elif name.startswith("|"):
        with _command(name[1:], allow_commands, writes=True) as pipe:
            yield pipe
    elif path.is_fifo() or path.is_char_device():
        with path.open("wb") as device:
            yield device
    else:
        out = Outputs(path.parent, flag="name")
        out.check({path.name: source})
        with out.placing(path.name, source) as new, replacing(new) as file:
            if path.suffix != ".gz":
                yield file
                return
            with gzip.GzipFile("", "wb", 6, file, mtime=0) as packed:
                yield cast(IO[bytes], packed)


def _open_file(name: str) -> IO[bytes]:
    try:
        return Path(name).open("rb")
    except OSError as error:
        raise unreadable(Path(name), error) from error


@contextmanager
def _command(line: str, is_allowed: bool, *, writes: bool) -> Iterator[IO[bytes]]:
    line = line.strip()
    require(is_allowed, f'"{line}" {NOT_RUN}')
    ends = (subprocess.PIPE, None) if writes else (subprocess.DEVNULL, subprocess.PIPE)
    process = subprocess.Popen(line, shell=True, stdin=ends[0], stdout=ends[1])
    command, advice = f'the command "{line}"', "Run it by hand to see why."
    try:
        with process:
            pipe = process.stdin or process.stdout
            assert pipe is not None
            yield pipe
    except BrokenPipeError as error:
        if not writes:
            raise
        raise AsrkitError(f"{command} stopped reading. {advice}") from error
    require(not process.returncode, f"{command} ended with status {process.returncode}. {advice}")
