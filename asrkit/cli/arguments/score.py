"""The flags of `asrkit score`."""

from pathlib import Path

from asrkit.cli.arguments.command import AddCommand


def add_score(command: AddCommand) -> None:
    score = command("score", "count word and sentence errors", "ref.txt hyp.txt")
    score.add_argument("reference", type=Path, metavar="REF", help="lines of: id word word ...")
    score.add_argument("hypothesis", type=Path, metavar="HYP", help="the same")
