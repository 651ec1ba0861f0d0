"""Starting ranks by hand, so that a test can pause, kill and read each one."""

import os
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

PAUSING = Path(__file__).parents[1] / "stages/pausing.py"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def torchrun(*options):
    return [sys.executable, "-m", "torch.distributed.run", *map(str, options)]


def run_on_ranks(count, *arguments):
    address = "--master-addr=127.0.0.1", f"--master-port={free_port()}"
    command = [*torchrun(f"--nproc-per-node={count}", *address), *map(str, arguments)]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"}
    result = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=500)
    assert result.returncode == 0, result.stderr
    return result


@contextmanager
def started(commands, environments):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    processes = [
        subprocess.Popen(list(map(str, command)), env=os.environ | added, text=True, **pipes)
        for command, added in zip(commands, environments, strict=True)
    ]
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def rank_environments(count, address="127.0.0.1", interface="lo"):
    shared = {"WORLD_SIZE": str(count), "MASTER_ADDR": address, "MASTER_PORT": str(free_port())}
    shared |= {"GLOO_SOCKET_IFNAME": interface, "OMP_NUM_THREADS": "1"}
    return [shared | {"RANK": str(rank)} for rank in range(count)]


def asrkit_command(arguments, pause_at=None):
    """`pause_at` is a step and a count of its items."""
    program = [PAUSING, *pause_at] if pause_at else ["-m", "asrkit"]
    return [sys.executable, *program, *arguments]
