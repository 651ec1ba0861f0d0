"""Running a route, in whichever process it belongs to."""

import gc
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from benchmarks.tasks import Route


class Measurement(NamedTuple):
    result: Any
    seconds: float
    overhead_seconds: float


def solve(route: Route, task: Any) -> Any:
    job = route(task)
    return job.read(job.run())


def measure(route: Route, task: Any, repeats: int) -> Measurement:
    """The best of some repeats on one thread, after a run that warms up and gives the result."""
    job = route(task)
    with threadpool_limits(1):
        result = job.read(job.run())
        seconds = _best_time(job.run, repeats)
        overhead = _best_time(job.overhead, repeats) if job.overhead else 0.0
    return Measurement(result, seconds, overhead)


def _best_time(run: Callable[[], Any], repeats: int) -> float:
    times = []
    gc.disable()  # a collection costs what the process has imported, not what the job does
    try:
        for _ in range(repeats):
            start = time.perf_counter()
            run()
            times.append(time.perf_counter() - start)
    finally:
        gc.enable()
    return min(times)
