"""Python processes that start at once, as forks of a server that has imported torch and asrkit.

Each is a real process, with its own variables, streams, random state and exit status. The server
has one thread, and so it is safe to fork, as pytest's process is not.
"""

import atexit
import gc
import json
import os
import runpy
import signal
import socket
import subprocess
import sys
import threading
import traceback
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryFile

from tests.speed import speed_up_process

ROOT = Path(__file__).parents[1]


class ForkedPython:
    """`python ARGUMENTS`, for a script or `-m MODULE`, with the parts of `Popen` that tests use.

    Forks of one server hash strings alike. Ranks that must not rely on that name different ones.
    """

    def __init__(self, arguments, env=None, cwd=None, server=0):
        self.returncode = None
        self._channel, theirs = socket.socketpair()
        self._messages = TemporaryFile("w+")  # noqa: SIM115
        their_input, own_input = os.pipe()
        own_output, their_output = os.pipe()
        files = [theirs.fileno(), their_input, their_output, self._messages.fileno()]
        socket.send_fds(_server(server), [b"?"], files)
        theirs.close()
        os.close(their_input)
        os.close(their_output)
        self.stdin = os.fdopen(own_input, "w")
        self.stdout = os.fdopen(own_output)
        request = {
            "arguments": list(map(str, arguments)),
            "variables": dict(os.environ if env is None else env),
            "folder": str(cwd or Path.cwd()),
        }
        self._channel.sendall(json.dumps(request).encode() + b"\n")
        self.pid = self._receive(timeout=None)

    def kill(self):
        if self.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)

    def wait(self, timeout=None):
        if self.returncode is None:
            self.returncode = self._receive(timeout)
        return self.returncode

    def communicate(self, timeout=None):
        """Its output, which must fit in a pipe, and its messages."""
        self.stdin.close()
        self.wait(timeout)
        self._messages.seek(0)
        return self.stdout.read(), self._messages.read()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.kill()
        self.wait()
        for each in self.stdin, self.stdout, self._messages, self._channel:
            each.close()

    def _receive(self, timeout):
        self._channel.settimeout(timeout)
        number = self._channel.recv(4)
        assert number, "the server of forks has died"
        return int.from_bytes(number, "big", signed=True)


@cache
def _server(number):
    """The socket of a server, which ends when this process does."""
    own, theirs = socket.socketpair()
    with theirs:
        command = [sys.executable, "-m", "tests.forking"]
        variables = os.environ | {"OMP_NUM_THREADS": "1"}
        server = subprocess.Popen(command, stdin=theirs, cwd=ROOT, env=variables)
    atexit.register(server.wait, timeout=10)
    atexit.register(own.close)  # which comes first
    return own


def _warm_up():
    from numba.core.registry import cpu_target

    from asrkit.recipe.api import show_settings
    from tests.recipes.harness import TINY

    for name in "asrkit.cli.run", "asrkit.recipe.run":
        import_module(name)
    show_settings([f"recipe={TINY}"])
    cpu_target.target_context.refresh()  # as loading the first kernel would
    gc.freeze()
    assert threading.active_count() == 1


def _serve():
    """Returns only in a fork, with its request. Its parent reports its id and its exit status."""
    requests = socket.socket(fileno=os.dup(0))
    while files := socket.recv_fds(requests, 1, 4)[1]:
        if os.fork() == 0:
            requests.close()
            return _fork_and_watch(socket.socket(fileno=files[0]), files[1:])
        for each in files:
            os.close(each)
    with suppress(ChildProcessError):
        while True:
            os.wait()
    os._exit(0)


def _fork_and_watch(channel, streams):
    with channel, channel.makefile() as lines:
        request = json.loads(lines.readline())
        if (pid := os.fork()) == 0:
            for number, stream in enumerate(streams):
                os.dup2(stream, number)
                os.close(stream)
            return request
        for stream in streams:
            os.close(stream)
        with suppress(OSError):
            channel.sendall(pid.to_bytes(4, "big"))
            status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
            channel.sendall(status.to_bytes(4, "big", signed=True))
    os._exit(0)


def _run(arguments, variables, folder):
    import numpy as np
    import torch

    torch.seed()
    np.random.seed()  # noqa: NPY002
    os.environ.clear()
    os.environ.update(variables)
    os.chdir(folder)
    sys.stdin = os.fdopen(0, closefd=False)
    sys.stdout = os.fdopen(1, "w", closefd=False)
    sys.stderr = os.fdopen(2, "w", buffering=1, errors="backslashreplace", closefd=False)
    if arguments[0] == "-m":
        sys.argv = arguments[1:]
        sys.path.insert(0, folder)
        runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
    else:
        sys.argv = arguments
        runpy.run_path(arguments[0], run_name="__main__")


def _exit_status(request):
    try:
        _run(**request)
    except SystemExit as stop:
        if stop.code is None or isinstance(stop.code, int):
            return stop.code or 0
        print(stop.code, file=sys.stderr)
        return 1
    except BaseException:
        traceback.print_exc()
        return 1
    return 0


def _main():
    from tests.recipes.composing import remembering_defaults

    speed_up_process()
    with remembering_defaults():
        _warm_up()
        status = _exit_status(_serve())
    # Python's own exit, but for freeing every module, which takes half a second.
    threading._shutdown()
    atexit._run_exitfuncs()
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)


if __name__ == "__main__":
    _main()
