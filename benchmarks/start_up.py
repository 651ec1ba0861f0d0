"""How long a user waits for `asrkit --help`, and for the words of one short file.

python -m benchmarks.start_up exp/an4/tri3/model an406-fcaw-b.flac
"""

import argparse
import resource
import statistics
import subprocess
import sys
import time


def run(arguments: list[str]) -> tuple[float, float]:
    """The seconds of a new process, by the clock and of CPU."""

    def cpu() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    wall, used = time.perf_counter(), cpu()
    command = [sys.executable, "-m", "asrkit", *arguments]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - wall, cpu() - used


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("audio")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    for arguments in ["--help"], ["transcribe", options.model, options.audio]:
        first, _ = run(arguments)  # after installing, this one compiles the kernels
        walls, cpus = zip(*(run(arguments) for _ in range(options.repeats)), strict=True)
        print(
            f"asrkit {arguments[0]:11} median {statistics.median(walls):.2f} s, "
            f"{statistics.median(cpus):.2f} s of CPU (the first run took {first:.2f} s)"
        )


if __name__ == "__main__":
    main()
