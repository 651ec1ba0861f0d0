"""Joining the other processes that `torchrun` or Slurm started, and leaving them cleanly."""

import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
import torch.distributed as dist

from asrkit.devices import find_device
from asrkit.errors import AsrkitError
from asrkit.ranks.lifeline import Lifeline, Listener, call_leader
from asrkit.ranks.world import LostContact, World, by_leader, entered

logger = logging.getLogger(__name__)

LOST_RANK = 3  # the exit status
_RESUME = "Run the same command again to resume, with any number of ranks."
# Long enough for this rank to meet the same error by itself, and report it in full.
_GRACE_SECONDS = 2


@contextmanager
def joined(device_name: str, timeout_minutes: float) -> Iterator[World]:
    """Enter the world that the environment describes, which is one process if it names none."""
    rank, size = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    if size == 1:
        with entered(alone := World(device=find_device(device_name))):
            yield alone
        return
    if device_name == "cuda":
        device_name = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
    here = World(rank, size, int(os.environ.get("LOCAL_WORLD_SIZE", 1)), find_device(device_name))
    if rank > 0:
        logging.getLogger("asrkit").setLevel(logging.ERROR)
    with entered(here):
        lifeline = _connect(here, timedelta(minutes=timeout_minutes))
        try:
            yield here
            by_leader(lambda: None)  # no rank leaves before the leader has written everything
        except LostContact as error:
            lifeline.watcher.join(2 * _GRACE_SECONDS)  # it knows which rank, and ends the process
            _stop(f"rank {rank} lost contact with the others ({error}). {_RESUME}", lifeline)
        except BaseException as error:
            lifeline.close(str(error) or type(error).__name__)
            if rank > 0 and isinstance(error, AsrkitError):
                time.sleep(2 * _GRACE_SECONDS)  # the leader reports it, unless it is killed first
                raise SystemExit(LOST_RANK) from error
            raise
        lifeline.close()
        dist.destroy_process_group()


def _connect(here: World, timeout: timedelta) -> Lifeline:
    try:
        dist.init_process_group("gloo", timeout=timeout)
        if here.device.type == "cuda":
            torch.cuda.set_device(here.device)
            here.device_group = dist.new_group(backend="nccl", timeout=timeout)
        listener = Listener() if here.rank == 0 else None
        port, token = by_leader(lambda: (listener.port, listener.token) if listener else (0, b""))
        if listener is not None:
            peers = listener.accept(here.size - 1)
        else:
            peers = call_leader(os.environ["MASTER_ADDR"], port, token, here.rank)
    except (RuntimeError, ValueError, OSError) as error:
        raise AsrkitError(
            f"rank {here.rank} of {here.size} could not join the others: {error}\n"
            "Start all ranks with torchrun, and check that the machines can reach one another."
        ) from error

    def on_loss(rank: int, reason: str | None) -> None:
        if reason is None:
            _stop(f"rank {rank} died, or its machine cannot be reached. {_RESUME}", lifeline)
        time.sleep(_GRACE_SECONDS)
        _stop(f"rank {rank}: {reason}" if here.rank == 0 else None, lifeline)

    lifeline = Lifeline(peers, on_loss)
    return lifeline


def _stop(message: str | None, lifeline: Lifeline) -> None:
    """End the process from any thread, even while the main one waits in a collective.

    Nothing needs tidying: a run may be killed at any moment.
    """
    if message is not None:
        logger.error("%s", message)
    lifeline.close(message or "stopped")
    sys.stderr.flush()
    os._exit(LOST_RANK)
