"""Fuzz one of asrkit's file readers with atheris (libFuzzer), on Linux.

A reader may return or raise AsrkitError. A finding is any other exception, a numerical warning, a
crash, or too much time or memory for one small file. The run goes on after each, and keeps one
file for each distinct finding.
"""

import argparse
import inspect
import logging
import math
import multiprocessing
import os
import random
import re
import resource
import shutil
import signal
import sys
import tempfile
import time
import traceback
import tracemalloc
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from asrkit.errors import AsrkitError
from benchmarks.fuzz_targets import TARGETS, Target

MAX_INPUT_BYTES = 4096
MAX_CPU_SECONDS = 2.0  # for one input
MAX_ALLOCATED_BYTES = 64 << 20

_PACKAGE = Path(inspect.getfile(AsrkitError)).parent
_STUCK_SECONDS = 60  # libFuzzer then ends the process, as Python cannot interrupt a kernel
_SPARE_ADDRESS_SPACE = 2 << 30  # so that a wild allocation fails before it harms the machine


class _TooSlow(BaseException):
    """Not an `Exception`, which a reader might catch."""


def fault_of(check: Callable[[Path], None], path: Path) -> tuple[str, str] | None:
    """What went wrong and where, and the details. The first is the same for one bug.

    It leaves `tracemalloc` on, since each start and stop of it leaks some kilobytes.
    """

    def interrupt(*_: object) -> None:
        raise _TooSlow

    before = signal.signal(signal.SIGPROF, interrupt)
    if not tracemalloc.is_tracing():
        tracemalloc.start()  # which numpy reports to
    tracemalloc.reset_peak()
    held, _ = tracemalloc.get_traced_memory()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            signal.setitimer(signal.ITIMER_PROF, MAX_CPU_SECONDS)
            check(path)
    except AsrkitError:
        pass
    except _TooSlow:
        return f"over {MAX_CPU_SECONDS} s", traceback.format_exc()
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        place = [frame for frame in frames if Path(frame.filename).is_relative_to(_PACKAGE)]
        last = (place or frames)[-1]
        name = f"{type(error).__name__} at {Path(last.filename).name}:{last.lineno}"
        return name, traceback.format_exc()
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)
        peak = tracemalloc.get_traced_memory()[1] - held
    if peak > MAX_ALLOCATED_BYTES:
        return f"over {MAX_ALLOCATED_BYTES >> 20} MB", f"{peak:,} bytes were allocated"
    return None


def _record(folder: Path, name: str, details: str) -> None:
    stem = folder / "findings" / f"{zlib.crc32(name.encode()):08x}"
    if not stem.exists():
        shutil.copyfile(folder / "input", stem)
        stem.with_suffix(".txt").write_text(f"{name}\n{details}", "utf-8", "backslashreplace")


def _plain_functions(modules: str) -> Iterator[Callable[..., Any]]:
    """Kernels are left out, since numba cannot compile instrumented code."""
    for module in (sys.modules[f"asrkit.{name}"] for name in modules.split()):
        classes = filter(inspect.isclass, vars(module).values())
        for value in (each for owner in (module, *classes) for each in vars(owner).values()):
            if inspect.isfunction(value) and value.__module__ == module.__name__:
                yield inspect.unwrap(value)


def _edited(content: bytes, tokens: list[bytes], chance: random.Random) -> bytes:
    """Text with a line or a field changed. Changed bytes alone seldom get past its syntax."""
    by_line = chance.random() < 0.3
    parts = content.splitlines(keepends=True) if by_line else re.split(rb"([\s=]+)", content)
    if not parts:
        return content
    place, other = (chance.randrange(0, len(parts), 1 if by_line else 2) for _ in range(2))
    options = [b"", parts[place] + parts[other]] if by_line else [chance.choice(tokens)] * 2
    parts[place] = chance.choice([parts[other], *options])
    return b"".join(parts)


def _fuzz(target: Target, folder: Path, seconds: int, executions: Any) -> None:
    """In a process of its own, which libFuzzer ends."""
    import atheris

    def run(content: bytes) -> None:
        (folder / "input").unlink(missing_ok=True)  # overwriting would wait for the disk
        (folder / "input").write_bytes(content)
        executions.value += 1
        if fault := fault_of(target.check, folder / "input"):
            _record(folder, *fault)

    def mutate(content: bytes, most: int, seed: int) -> bytes:
        chance = random.Random(seed)
        if b"\0" in content or chance.random() < 0.4:
            return atheris.Mutate(content, most)
        return _edited(content, target.tokens, chance)[:most]

    os.dup2(os.open(folder / "log", os.O_WRONLY | os.O_CREAT | os.O_TRUNC), sys.stderr.fileno())
    for function in _plain_functions(target.modules):
        atheris.instrument_func(function)
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + _SPARE_ADDRESS_SPACE,) * 2)
    flags = {
        "max_total_time": seconds,
        "max_len": MAX_INPUT_BYTES,
        "timeout": _STUCK_SECONDS,
        "dict": folder / "tokens",
        "artifact_prefix": folder / "last-",
    }
    arguments = ["fuzz", str(folder / "corpus"), *(f"-{k}={v}" for k, v in flags.items())]
    atheris.Setup(arguments, run, custom_mutator=mutate)
    atheris.Fuzz()


def _prepare(target: Target, folder: Path) -> None:
    """Each seed must be read, or it would lead nowhere. That also compiles the kernels."""
    for name in "corpus", "findings":
        (folder / name).mkdir()
    for number, seed in enumerate(target.seeds):
        (path := folder / "corpus" / f"seed{number}").write_bytes(seed)
        target.check(path)
    escaped = ("".join(f"\\x{byte:02x}" for byte in token) for token in target.tokens)
    (folder / "tokens").write_text("".join(f'"{token}"\n' for token in escaped))


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fuzz", description=__doc__)
    parser.add_argument("reader", choices=TARGETS)
    parser.add_argument("--seconds", type=int, default=600)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    target, folder = TARGETS[options.reader], Path(tempfile.mkdtemp(prefix="asrkit-fuzz-"))
    _prepare(target, folder)

    context = multiprocessing.get_context("fork")
    executions, deadline = context.RawValue("q", 0), time.monotonic() + options.seconds
    while (left := math.ceil(deadline - time.monotonic())) > 0:
        done = executions.value
        process = context.Process(target=_fuzz, args=(target, folder, left, executions))
        process.start()
        process.join()
        log = (folder / "log").read_text(errors="replace") if (folder / "log").exists() else ""
        if executions.value == done:
            parser.error(f"the fuzzer did not start. It needs: pip install atheris\n{log}")
        if process.exitcode:
            _record(folder, f"the process ended with status {process.exitcode}", log[-4000:])

    findings = sorted((folder / "findings").glob("*.txt"))
    for finding in findings:
        print(f"{finding.with_suffix('')}: {finding.read_text('utf-8')}")
    print(
        f"{options.reader}: {executions.value:,} executions in {options.seconds} s, "
        f"{len(list((folder / 'corpus').iterdir())):,} files in the corpus, "
        f"{len(findings)} findings"
    )
    if not findings:
        shutil.rmtree(folder)
    return int(bool(findings))


if __name__ == "__main__":
    sys.exit(main())
