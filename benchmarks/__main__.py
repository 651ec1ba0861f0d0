"""Time asrkit beside ports of Kaldi, each with one CPU thread, and check that they agree."""

import argparse
import sys
from pathlib import Path

from asrkit.devices import find_device
from asrkit.kernels.parallel import thread_budget
from asrkit.search.backends import BACKENDS, choose_backend
from benchmarks import report
from benchmarks.commands import exit_on_error
from benchmarks.contests import contests
from benchmarks.ours import Target
from benchmarks.peers.process import NO_DECODERS, has_decoders, peer_process, versions
from benchmarks.race import race
from benchmarks.workload import load_speech

_REPEATS = 3


def run(folder: Path, target: Target) -> bool:
    """Print the report. False if any results disagree."""
    speech, outcomes, omitted = load_speech(folder), [], []
    with peer_process() as peers:
        print(report.setting(speech, target, peers.submit(versions).result(), _REPEATS), flush=True)
        for contest in contests(speech, peers.submit(has_decoders).result(), target):
            if contest.peers:
                outcomes.append(race(contest, target, peers, _REPEATS))
            else:
                omitted.append(contest.name)
    print(f"\n{report.table(outcomes)}\n\n{report.notes(outcomes)}")
    if omitted:
        print(f"\nNot measured: {'; '.join(omitted)}.\n{NO_DECODERS}")
    return all(outcome.agreement.holds for outcome in outcomes)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("run", type=Path, help="the `out` folder of a finished AN4 run")
    parser.add_argument("--device", default="cpu", help="for asrkit; the peers stay on the CPU")
    parser.add_argument("--backend", default="auto", choices=BACKENDS, help="asrkit's engine")
    arguments = parser.parse_args()
    with exit_on_error():
        device = find_device(arguments.device)
        target = Target(device, choose_backend(arguments.backend, device))
        with thread_budget(1):
            agreed = run(arguments.run, target)
    if not agreed:
        sys.exit("error: asrkit and a peer disagree. See the table.")


if __name__ == "__main__":
    main()
