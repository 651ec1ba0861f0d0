"""Tests, trains and decodes on the GPU, or on the CPU where there is none, and times each engine.

    python -m benchmarks.gpu.check [--out FOLDER] [--only WORD ...]

Each step has its own process, so one that fails or hangs stops no other. It leaves `log.txt` and
`results.json`, which is written again after each step. This file needs only the standard library.
"""

import argparse
import json
import math
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from benchmarks.gpu import KIT, LM, NODE_PYTHON, PACKAGES, ROOT, SPEECH

_GPU_SECONDS = 460  # for the whole check
_TEST_SECONDS, _STEP_SECONDS = 240, 180  # for one step on the GPU
_CPU_SECONDS = 3600  # for one on the CPU
_SECONDS_TO_REPORT = 5  # that a step gets after it is interrupted
_TESTS = "tests/devices", "tests/search/test_tensor.py"
_BASELINE = "cpu native"
# How much worse than the baseline's an error rate may be. Rounding changes a whole training, so two
# on AN4 differ by a standard error of 1.4; one model must give nearly the same words.
_RECIPE_MARGIN, _DECODING_MARGIN = 3.0, 0.3
_SETTLED_STAGES = "tri3", "dnn_smbr"
_WORST_WERS = {"recipe": 10.0, "gmms": 10.0, "decode": 30.0}


class Step(NamedTuple):
    name: str  # a measure's name, and then its device and engine
    command: Sequence[str] = ()  # for Python, if it is no measure
    cores: Sequence[int] = ()  # that it is held to
    seconds: float = _CPU_SECONDS  # at most


class Check:
    def __init__(self, work: Path, out: Path, only: Sequence[str] = ()) -> None:
        self.work, self.out, self._only = work, out, only
        self.steps: dict[str, dict[str, Any]] = {}
        self.deadline, self._started, self._lock = math.inf, time.monotonic(), threading.Lock()
        paths = filter(None, [str(work / "packages"), str(ROOT), os.environ.get("PYTHONPATH")])
        self._environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(paths),
            "PYTHONUNBUFFERED": "1",
            "OMP_WAIT_POLICY": "PASSIVE",  # steps share the cores, so idle threads must not spin
            "ASRKIT_CACHE": str(work / "cache"),
            "ASRKIT_TEST_CORPUS": str(work / "tiny"),
        }
        out.mkdir(parents=True, exist_ok=True)
        (out / "log.txt").write_text("")

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    def run_all(self, steps: Sequence[Step]) -> None:
        """Those that were asked for, in turn."""
        for step in steps:
            if not self._only or any(word in step.name for word in self._only):
                self.run(step)

    def run(self, step: Step) -> dict[str, Any]:
        """Returns its figures."""
        started = self.seconds
        figures, log = (self.work / f"{step.name}.{suffix}" for suffix in ("json", "log"))
        measure, *setting = step.name.split()
        own = ["-m", "benchmarks.gpu.measures", measure, str(self.work), str(figures), *setting]
        limit = min(step.seconds, self.deadline - started)
        status = self._execute(step.command or own, step.cores, log, limit)
        result = {"status": status, "seconds": round(self.seconds - started, 1)}
        found = json.loads(figures.read_bytes()) if status == "passed" and figures.exists() else {}
        with self._lock, (self.out / "log.txt").open("ab") as whole:
            whole.write(f"\n===== {step.name}: {status}\n".encode() + log.read_bytes())
            self.steps[step.name] = result | {"figures": found}
            self.save()
            print(f"{step.name}: {status} in {result['seconds']} s", found or "", flush=True)
        return found

    def _execute(
        self, command: Sequence[str], cores: Sequence[int], log: Path, limit: float
    ) -> str:
        with log.open("wb") as output:
            if limit <= 0:
                return "not run, for lack of time"
            process = subprocess.Popen(
                [sys.executable, *command],
                cwd=ROOT,
                env=self._environment,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        try:
            if cores:
                os.sched_setaffinity(process.pid, cores)
            return "failed" if process.wait(limit) else "passed"
        except subprocess.TimeoutExpired:
            process.send_signal(signal.SIGINT)  # pytest then reports, and Python says where it was
            with suppress(subprocess.TimeoutExpired):
                process.wait(_SECONDS_TO_REPORT)
            return f"stopped after {limit:.0f} s"
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    def save(self) -> list[str]:
        """Returns the faults so far."""
        faults = list(find_faults(self.steps))
        results = {"seconds": round(self.seconds), "faults": faults}
        whole = results | {"against_two_cores": speed_ups(self.steps), "steps": self.steps}
        (self.out / "results.json").write_text(json.dumps(whole, indent=1) + "\n")
        return faults


def _beside_baseline(steps: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any], dict[str, Any]]]:
    """Each step's name and figures, and those of the same work on the CPU, if there are any."""
    for name, step in steps.items():
        measure = name.split()[0].replace("gmms", "recipe")
        yield name, step["figures"], steps.get(f"{measure} {_BASELINE}", {}).get("figures", {})


def _error_rates(figures: dict[str, Any]) -> dict[str, float]:
    """Of one model, or of the stages of a recipe whose error rates have settled."""
    settled = {name: own["best_wer"] for name, own in figures.items() if name in _SETTLED_STAGES}
    return {"en-us": figures["wer"]} if "wer" in figures else settled


def find_faults(steps: dict[str, Any]) -> Iterator[str]:
    for name, figures, baseline in _beside_baseline(steps):
        if steps[name]["status"] != "passed":
            yield f"{name}: {steps[name]['status']}"
        margin = _DECODING_MARGIN if name.startswith("decode") else _RECIPE_MARGIN
        for model, wer in _error_rates(figures).items():
            expected = _error_rates(baseline).get(model, wer)
            if wer > _WORST_WERS[name.split()[0]]:
                yield f"{name}: {model} has a WER of {wer}"
            elif round(wer - expected, 2) > margin:
                yield f"{name}: {model} has a WER of {wer}, and {expected} with {_BASELINE}"


def speed_ups(steps: dict[str, Any]) -> dict[str, float]:
    found = {}
    for name, figures, baseline in _beside_baseline(steps):
        for key in set() if name.endswith(_BASELINE) else figures.keys() & baseline.keys():
            ours, theirs = figures[key], baseline[key]
            if key.endswith(("real_time", "a_second")):
                found[f"{name}, {key}"] = ours / theirs
            elif isinstance(ours, dict) and ours["train_seconds"]:
                found[f"{name}, training {key}"] = theirs["train_seconds"] / ours["train_seconds"]
    return {key: round(ratio, 2) for key, ratio in sorted(found.items())}


def timed_steps(device: str, has_k2: bool) -> list[str]:
    """The most telling first, in case time runs out. A new model adds its measure here."""
    names = [f"{measure} {device} tensor" for measure in ("decode", "recipe")]
    if device == "cpu":
        return names
    names += [
        "network cuda tensor",
        "chain cuda tensor",
        "encoder cuda tensor",
        "decode cuda native",
        "gmms cuda native",
    ]
    return [*names, *["decode cuda k2", "gmms cuda k2"] * has_k2, "decode cuda unfused"]


def _tests(work: Path, on_gpu: bool, cores: Sequence[int]) -> Step:
    command = ["-m", "pytest", "-v", "-rf", "-p", "no:cacheprovider", *_TESTS]
    command += ["-m", "cuda" if on_gpu else "not cuda", f"--basetemp={work / 'tests'}"]
    command += [f"--numprocesses={min(len(cores), 10)}", "--dist=worksteal", "--durations=10"]
    return Step("tests", command, cores, _TEST_SECONDS if on_gpu else _CPU_SECONDS)


def run_check(check: Check) -> None:
    machine, cores = check.run(Step("machine")), sorted(os.sched_getaffinity(0))
    on_gpu = bool(machine.get("card"))
    if on_gpu:
        check.deadline = _GPU_SECONDS
    # The baseline has two cores. With cores to spare, it runs beside the GPU's steps.
    is_beside = on_gpu and len(cores) >= 6
    others = cores[2:] if is_beside else cores
    measures = "decode", "recipe", "network", "chain", "encoder"
    baseline = [Step(f"{measure} {_BASELINE}", cores=cores[:2]) for measure in measures]
    timed = [
        Step(name, cores=others, seconds=_STEP_SECONDS if on_gpu else _CPU_SECONDS)
        for name in timed_steps("cuda" if on_gpu else "cpu", machine.get("k2", False))
    ]
    with ThreadPoolExecutor() as side:
        # The tests also compile the kernels, which the timed steps then find cached.
        testing = side.submit(check.run_all, [_tests(check.work, on_gpu, others)])
        check.run(Step("speech"))
        check.run(Step("graph"))
        measuring = side.submit(check.run_all, baseline if is_beside else [])
        testing.result()
        check.run_all(timed if is_beside else [*timed, *baseline])
        measuring.result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("exp/gpu-check"))
    parser.add_argument("--only", nargs="+", default=(), help="steps whose names hold one of these")
    options = parser.parse_args()
    if not all((KIT / name).is_file() for name in (PACKAGES, SPEECH, LM)):
        sys.exit(f"error: {KIT} is missing or incomplete. Run `make gpu-kit`, and copy it here.")
    with TemporaryDirectory() as folder:
        check = Check(Path(folder), options.out, options.only)
        shutil.unpack_archive(KIT / SPEECH, check.work)
        if sys.version_info[:2] == NODE_PYTHON:  # any other must have asrkit's packages itself
            shutil.unpack_archive(KIT / PACKAGES, check.work / "packages")
        run_check(check)
    faults = check.save()
    print(
        *(f"{key}: {ratio}x two cores" for key, ratio in speed_ups(check.steps).items()), sep="\n"
    )
    print(*faults, f"{len(faults)} faults in {check.seconds:.0f} s. See {options.out}.", sep="\n")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
