"""Time asrkit beside ports of Kaldi, on one thread, and check that the results agree."""

import argparse
import sys
from pathlib import Path

from asrkit.errors import AsrkitError
from asrkit.parallel import thread_budget
from benchmarks import report
from benchmarks.contests import contests
from benchmarks.peers.process import NO_DECODERS, has_decoders, peer_process, versions
from benchmarks.race import race
from benchmarks.workload import load_speech

_REPEATS = 3


def run(folder: Path) -> bool:
    """Print the report. False if any results disagree."""
    speech, outcomes, omitted = load_speech(folder), [], []
    with peer_process() as peers:
        print(report.setting(speech, peers.submit(versions).result(), _REPEATS), flush=True)
        for contest in contests(speech, peers.submit(has_decoders).result()):
            if contest.peers:
                outcomes.append(race(contest, peers, _REPEATS))
            else:
                omitted.append(contest.name)
    print(f"\n{report.table(outcomes)}\n\n{report.notes(outcomes)}")
    if omitted:
        print(f"\nNot measured: {'; '.join(omitted)}.\n{NO_DECODERS}")
    return all(outcome.agreement.holds for outcome in outcomes)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("run", type=Path, help="the `out` folder of a finished AN4 run")
    folder = parser.parse_args().run
    try:
        with thread_budget(1):
            agreed = run(folder)
    except AsrkitError as error:
        sys.exit(f"error: {error}")
    if not agreed:
        sys.exit("error: asrkit and a peer disagree. See the table.")


if __name__ == "__main__":
    main()
