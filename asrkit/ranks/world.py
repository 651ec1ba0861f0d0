"""The processes of a run, and the few things that they do together.

Every function here must be called by all ranks, in the same order, from the main thread. In a
single process each is the identity, so the code that calls them has no other path.
"""

import io
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist

from asrkit.kernels.ragged import even_runs
from asrkit.statistics import SomeSummable, Statistics, total

Value = TypeVar("Value")


class LostContact(RuntimeError):
    """An exchange with the other ranks failed or timed out."""


@dataclass
class World:
    """Host data goes by Gloo. Tensors on GPUs go by NCCL, if there is a `device_group`.

    `payload` counts the bytes that this rank has put into exchanges.
    """

    rank: int = 0
    size: int = 1
    local_size: int = 1  # ranks on this machine
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    device_group: Any = None
    gpu_sharers: int = 1  # ranks on this rank's GPU
    payload: int = 0


_world: ContextVar[World | None] = ContextVar("world", default=None)


def world() -> World:
    return _world.get() or World()


def is_leader() -> bool:
    """Rank 0, the only one that writes files and reports progress."""
    return world().rank == 0


@contextmanager
def entered(new: World) -> Iterator[None]:
    token = _world.set(new)
    try:
        yield
    finally:
        _world.reset(token)


def own_share(weights: np.ndarray) -> slice:
    """This rank's run of items. Runs are in rank order, and as even in weight as they can be."""
    here = world()
    return even_runs(weights, here.size)[here.rank]


def own_runs(weights: np.ndarray, budget: int) -> list[slice]:
    """This rank's part of a cut into even runs, each of about `budget` at most.

    There are 2, 4, 8 or more runs, in one process too. Any number of ranks that divides that gets
    the very same runs, so only the last additions, in float64, can differ.
    """
    here = world()
    count = max(1 << max(int((weights.sum() - 1) // budget), 0).bit_length(), 2)
    each = max(min(-(-count // here.size), len(weights) // here.size), 1)
    runs = even_runs(weights, each * here.size)[each * here.rank : each * (here.rank + 1)]
    return [run for run in runs if run.stop > run.start]


def all_sum(value: SomeSummable) -> SomeSummable:
    """The sum over ranks. Statistics and arrays are all-reduced; all else is added with `+`."""
    here = world()
    if here.size == 1:
        return value
    if isinstance(value, np.ndarray):
        return _all_reduce(torch.tensor(value)).numpy()  # type: ignore[return-value]
    if isinstance(value, Statistics):
        tensors = value.tensors()
        summed = _all_reduce(torch.cat([tensor.flatten() for tensor in tensors]))
        parts = summed.split([tensor.numel() for tensor in tensors])
        return type(value)(*(p.view(t.shape).clone() for p, t in zip(parts, tensors, strict=True)))
    summed_by_leader = leader_sum(value)
    return by_leader(lambda: summed_by_leader)


def mean_of_ranks(tensor: torch.Tensor) -> torch.Tensor:
    """It stays on its device."""
    size = world().size
    return tensor if size == 1 else _all_reduce(tensor.contiguous().clone()) / size


def leader_sum(value: SomeSummable) -> SomeSummable:
    """On the leader, the sum over ranks by `+`. The others get their own value back."""
    parts = collect([value])
    return total(parts) if is_leader() else next(parts, value)


def by_leader(compute: Callable[[], Value]) -> Value:
    """Only the leader computes, as if it were alone, and every rank gets the result.

    Besides writing files, this is for decisions: ranks that each took their own from the same
    statistics could round differently, and end up with models of different shapes.
    """
    here = world()
    if here.size == 1:
        return compute()
    if not is_leader():
        return _decode(_transfer(None, lambda tensor: dist.broadcast(tensor, 0)))
    with entered(World(device=here.device)):
        result = compute()
    _transfer(_encode(result), lambda tensor: dist.broadcast(tensor, 0))
    return result


def collect(items: Iterable[Value]) -> Iterator[Value]:
    """On the leader, every rank's items in rank order, one at a time. Elsewhere, nothing.

    Every rank must run the iterator to its end.
    """
    if not is_leader():
        for item in items:
            _transfer(_encode([item]), lambda tensor: dist.send(tensor, 0))
        _transfer(_encode([]), lambda tensor: dist.send(tensor, 0))
        return
    yield from items
    for rank in range(1, world().size):
        while wrapped := _decode(_transfer(None, partial(dist.recv, src=rank))):
            yield wrapped[0]


def _all_reduce(tensor: torch.Tensor) -> torch.Tensor:
    here = world()
    here.payload += tensor.numel() * tensor.element_size()
    with _exchange():
        dist.all_reduce(tensor, group=here.device_group if tensor.is_cuda else None)
    return tensor


def _transfer(content: bytes | None, move: Callable[[torch.Tensor], object]) -> bytes:
    """Send `content`, or receive if it is None: first the length, and then the bytes."""
    length = torch.tensor([len(content or b"")])
    with _exchange():
        move(length)
        buffer = bytearray(content or int(length))
        move(torch.frombuffer(buffer, dtype=torch.uint8))
    world().payload += len(content or b"")
    return content or bytes(buffer)


def _encode(value: object) -> bytes:
    buffer = io.BytesIO()
    torch.save(value, buffer, pickle_protocol=4)
    return buffer.getvalue()


def _decode(content: bytes) -> Any:
    """Ranks trust one another, as all of `torch.distributed` does. Tensors land on our device."""
    return torch.load(io.BytesIO(content), map_location=world().device, weights_only=False)


@contextmanager
def _exchange() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise LostContact(str(error).splitlines()[0]) from error
