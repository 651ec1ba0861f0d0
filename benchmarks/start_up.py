"""How long a user waits for `asrkit --help`, and for the words of one short file.

python -m benchmarks.start_up exp/an4/tri3/model an406-fcaw-b.flac
"""

import argparse
import statistics
import subprocess
from functools import partial

from benchmarks.commands import measured


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("audio")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    for arguments in ["--help"], ["transcribe", options.model, options.audio]:
        run = partial(measured, *arguments, output=subprocess.DEVNULL)
        first = run().seconds  # after installing, this one compiles the kernels
        walls, cpus, peaks = zip(*(run() for _ in range(options.repeats)), strict=True)
        print(
            f"asrkit {arguments[0]:11} median {statistics.median(walls):.2f} s, "
            f"{statistics.median(cpus):.2f} s of CPU, {max(peaks) / 1e6:.0f} MB "
            f"(the first run took {first:.2f} s)"
        )


if __name__ == "__main__":
    main()
