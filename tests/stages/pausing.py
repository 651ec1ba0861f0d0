"""`python pausing.py STEP COUNT ARGUMENTS...` is `asrkit`, halted partway through a step.

It prints a line once COUNT of the step's items are done, and then waits to be killed.
"""

import sys

from asrkit.cli.main import main
from asrkit.pipeline import progress


def track(items, description, total, done=0):
    for number, item in enumerate(items, done + 1):
        yield item
        if [description, str(number)] == sys.argv[1:3]:
            print("paused", flush=True)
            sys.stdin.read()
            sys.exit(1)


if __name__ == "__main__":
    real = progress.track
    for name, module in list(sys.modules.items()):  # a fork has imported its users already
        if name.startswith("asrkit.") and vars(module).get("track") is real:
            module.track = track
    main(sys.argv[3:])
