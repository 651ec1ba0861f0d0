"""One pool of threads for all the work of a run.

Work is cut into pieces whose size never depends on the number of threads, each piece runs on one
thread, and results come back in order. So every sum is taken in the same order, and the number of
jobs changes the time and nothing else. Only a network's steps take torch's own threads instead.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import islice
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController, threadpool_limits

from asrkit.errors import require

Item = TypeVar("Item")
Loaded = TypeVar("Loaded")
Result = TypeVar("Result")

# Unset inside the pool's own threads, so nested maps run inline and cannot deadlock.
_pool: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("pool", default=None)


def count_jobs(jobs: int | None, name: str = "jobs") -> int:
    """The threads that a user asked for under that name, or else one for each core."""
    jobs = available_cores() if jobs is None else jobs
    require(isinstance(jobs, int) and jobs > 0, f"{name} is {jobs!r}, but must be 1 or more.")
    return jobs


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def thread_budget(jobs: int) -> Iterator[None]:
    """Give `ordered_map` that many threads, and keep torch and BLAS from starting their own."""
    torch_threads = torch.get_num_threads()
    torch.set_num_threads(1)
    executor = ThreadPoolExecutor(jobs, initializer=torch.set_num_threads, initargs=(1,))
    token = _pool.set((executor, jobs) if jobs > 1 else None)
    try:
        with threadpool_limits(1, user_api="blas"):
            yield
    finally:
        _pool.reset(token)
        executor.shutdown(cancel_futures=True)
        torch.set_num_threads(torch_threads)


@contextmanager
def torch_threads() -> Iterator[None]:
    """Inside a `thread_budget`, hand its threads to torch, for a chain of large operations.

    Their sums then depend on the number of jobs, in the last digits.
    """
    pool, before = _pool.get(), torch.get_num_threads()
    token = _pool.set(None)
    torch.set_num_threads(pool[1] if pool else before)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        _pool.reset(token)


@contextmanager
def private_threads(jobs: int) -> Iterator[None]:
    """Like `thread_budget`, inside another's program: no setting of the process is changed."""
    executor = ThreadPoolExecutor(jobs, initializer=_keep_to_this_thread)
    token = _pool.set((executor, jobs) if jobs > 1 else None)
    try:
        yield
    finally:
        _pool.reset(token)
        executor.shutdown(cancel_futures=True)


def _keep_to_this_thread() -> None:
    torch.get_num_threads()  # or torch would set this thread up later, and undo the limit
    _openmp().limit(limits=1)  # which each thread has its own of


@cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")


def ordered_map(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Like `map`, on the threads of the enclosing `thread_budget`, a few items ahead at most."""
    pool = _pool.get()
    if pool is None:
        yield from map(function, items)
        return
    executor, jobs = pool
    running: deque[Future[Result]] = deque()
    for item in items:
        running.append(executor.submit(function, item))
        if len(running) > 3 * jobs:
            yield running.popleft().result()
    while running:
        yield running.popleft().result()


def pipelined(
    load: Callable[[Item], Loaded], work: Callable[[Loaded], Result], items: Sequence[Item]
) -> Iterator[Result]:
    """`work(load(item))` for each item, while the next is loaded and the last result is used.

    Each of the two has a thread of its own, from which it may use `ordered_map`.
    """
    if len(items) < 2:
        return map(work, map(load, items))
    return _one_ahead(map(work, _one_ahead(map(load, items))))


def _one_ahead(items: Iterator[Item]) -> Iterator[Item]:
    context = copy_context()

    def fetch() -> list[Item]:
        return context.run(lambda: list(islice(items, 1)))

    with ThreadPoolExecutor(1, initializer=_keep_to_this_thread) as executor:
        coming = executor.submit(fetch)
        while fetched := coming.result():
            coming = executor.submit(fetch)
            yield fetched.pop()
