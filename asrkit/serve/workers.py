"""A process for each client, forked from one that holds the model.

They share the model's memory and no interpreter lock. Whatever one client's grammar or audio
costs is bounded, and is given back when its process ends.
"""

import asyncio
import gc
import io
import json
import logging
import os
import resource
import signal
import socket
import struct
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import PurePath
from typing import NoReturn

import psutil

from asrkit.errors import AsrkitError
from asrkit.recognizer.recognizer import Recognizer
from asrkit.recognizer.transcript_files import format_transcript
from asrkit.serve import limits
from asrkit.serve.dialogue import Dialogue, Settings

logger = logging.getLogger(__name__)

# What a worker is sent. A file comes as its parts, and then its name.
AUDIO, TEXT, FILE_PART, FILE_NAME = range(4)
# What it answers each with: a reply or nothing, its last reply, or why it refuses.
REPLY, LAST_REPLY, REFUSAL = range(3)

_HEADER = struct.Struct("<BI")  # the kind, and the bytes that follow
_NICENESS = 10  # of a whole file's process, so that live speech comes first


class Workers:
    """The source of the processes. It must be made before any thread, or any client's socket."""

    def __init__(self, recognizer: Recognizer, settings: Settings) -> None:
        self._requests, requests = socket.socketpair()
        gc.freeze()  # or collecting would write to every page that the processes share
        if not (pid := os.fork()):
            self._requests.close()
            _as_process(lambda: _fork_on_request(requests, recognizer, settings))
        self._process = psutil.Process(pid)
        requests.close()

    @property
    def is_alive(self) -> bool:
        return self._process.status() != psutil.STATUS_ZOMBIE

    def close(self) -> None:
        self._requests.close()
        self._process.wait()

    @asynccontextmanager
    async def start(self) -> AsyncIterator["Worker"]:
        own, other = socket.socketpair()
        with own, other:
            socket.send_fds(self._requests, [b"."], [other.fileno()])
            other.close()
            reader, writer = await asyncio.open_connection(sock=own)
            try:
                worker = Worker(reader, writer)
                pid = int((await worker.answer())[1])
                try:
                    yield worker
                finally:
                    if worker.is_busy and not reader.at_eof():
                        with suppress(ProcessLookupError):
                            os.kill(pid, signal.SIGKILL)
            finally:
                writer.transport.abort()


class Worker:
    """The server's end of one process."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer, self.is_busy = reader, writer, False

    async def ask(self, kind: int, content: bytes) -> tuple[int, str]:
        self._writer.write(_HEADER.pack(kind, len(content)) + content)
        return await self.answer()

    async def answer(self) -> tuple[int, str]:
        """The next answer. Raises `AsrkitError` if it is a refusal, or if the process has ended."""
        self.is_busy = True
        try:
            kind, size = _HEADER.unpack(await self._reader.readexactly(_HEADER.size))
            text = (await self._reader.readexactly(size)).decode()
        except (asyncio.IncompleteReadError, ConnectionError):
            kind, text = REFUSAL, _TOO_COSTLY
        self.is_busy = False
        if kind == REFUSAL:
            raise AsrkitError(text)
        return kind, text


_TOO_COSTLY = (
    f"this took more than the server allows: {limits.MEMORY_BYTES >> 20} MiB, "
    f"{limits.GRAMMAR_SECONDS} s for a config or {limits.UPLOAD_SECONDS} s for a file. Send less."
)


def _as_process(work: Callable[[], None]) -> NoReturn:
    """Do the work and end, without the exit handlers of the process that was forked."""
    try:
        with suppress(ConnectionError):
            work()
    except Exception:
        sys.excepthook(*sys.exc_info())
    finally:
        os._exit(0)


def _fork_on_request(requests: socket.socket, recognizer: Recognizer, settings: Settings) -> None:
    # A signal to the whole group is for the server, which lets open utterances finish.
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGCHLD:
        signal.signal(number, signal.SIG_IGN)
    while descriptors := socket.recv_fds(requests, 1, 1)[1]:
        with socket.socket(fileno=descriptors[0]) as server, suppress(BlockingIOError):
            if not os.fork():
                requests.close()
                _as_process(partial(_serve, server, recognizer, settings))


def _serve(server: socket.socket, recognizer: Recognizer, settings: Settings) -> None:
    def send(kind: int, text: str) -> None:
        content = text.encode(errors="replace")
        server.sendall(_HEADER.pack(kind, len(content)) + content)

    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    if not logger.isEnabledFor(logging.DEBUG):
        logging.disable(logging.WARNING)  # they would quote what a client says
    most = psutil.Process().memory_info().vms + limits.MEMORY_BYTES
    with suppress(ValueError):  # where the limit is lower already, or the system has none
        resource.setrlimit(resource.RLIMIT_AS, (most, most))
    send(REPLY, str(os.getpid()))
    client, messages = _Client(recognizer, settings), server.makefile("rb")
    while header := messages.read(_HEADER.size):
        kind, size = _HEADER.unpack(header)
        try:
            send(*client.answer(kind, messages.read(size)))
        except AsrkitError as error:
            send(REFUSAL, str(error))
        except MemoryError:
            send(REFUSAL, _TOO_COSTLY)
        except ConnectionError:
            raise
        except Exception:
            send(REFUSAL, "the server has a fault, which its log describes.")
            raise
        signal.alarm(0)


class _Client:
    """A client as its process has it. An alarm ends the process."""

    def __init__(self, recognizer: Recognizer, settings: Settings) -> None:
        self._recognizer, self._dialogue = recognizer, Dialogue(recognizer, settings)
        self._parts: list[bytes] = []

    def answer(self, kind: int, content: bytes) -> tuple[int, str]:
        if kind == FILE_PART:
            self._parts.append(content)
            return REPLY, ""
        if kind == FILE_NAME:
            return LAST_REPLY, self._transcribe(content.decode())
        signal.alarm(limits.GRAMMAR_SECONDS * (kind == TEXT))
        dialogue = self._dialogue
        reply = dialogue.text(content.decode()) if kind == TEXT else dialogue.audio(content)
        text = "" if reply is None else json.dumps(reply, ensure_ascii=False)
        return LAST_REPLY if dialogue.is_over else REPLY, text

    def _transcribe(self, name: str) -> str:
        signal.alarm(limits.UPLOAD_SECONDS)
        os.nice(_NICENESS)
        file = io.BytesIO(b"".join(self._parts))
        file.name = name  # only its suffix counts, for audio without a header
        transcript = self._recognizer.transcribe(file, jobs=1)
        return format_transcript(PurePath(name).stem, transcript, "json")
