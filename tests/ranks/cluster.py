"""Starting ranks by hand, so that a test can pause, kill and read each one."""

import os
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.forking import ForkedPython

PAUSING = Path(__file__).parents[1] / "stages/pausing.py"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def torchrun(count, *arguments):
    address = "--master-addr=127.0.0.1", f"--master-port={free_port()}"
    command = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={count}", *address]
    command += map(str, arguments)
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    result = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=500)
    assert result.returncode == 0, result.stderr
    return result


def run_on_ranks(count, *arguments):
    """The messages of `python ARGUMENTS` on that many ranks, all of which must succeed."""
    with started([[sys.executable, *arguments]] * count, rank_environments(count)) as ranks:
        messages = "".join(rank.communicate(timeout=500)[1] for rank in ranks)
    assert [rank.returncode for rank in ranks] == [0] * count, messages
    return messages


@contextmanager
def started(commands, environments):
    """The processes of the commands. Those that are plain Python are forked, to save imports."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with ExitStack() as stack:
        processes = []
        for rank, (command, added) in enumerate(zip(commands, environments, strict=True)):
            variables = os.environ | added
            if command[0] == sys.executable:
                process = ForkedPython(command[1:], variables, server=rank % 2)
            else:
                process = subprocess.Popen(map(str, command), env=variables, text=True, **pipes)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        yield processes


def rank_environments(count, address="127.0.0.1", interface="lo"):
    shared = {"WORLD_SIZE": str(count), "MASTER_ADDR": address, "MASTER_PORT": str(free_port())}
    shared |= {"GLOO_SOCKET_IFNAME": interface, "OMP_NUM_THREADS": "1"}
    return [shared | {"RANK": str(rank)} for rank in range(count)]


def asrkit_command(arguments, pause_at=None):
    """`pause_at` is a step and a count of its items."""
    program = [PAUSING, *pause_at] if pause_at else ["-m", "asrkit"]
    return [sys.executable, *program, *arguments]
