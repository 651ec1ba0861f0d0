"""The flags of `asrkit score`."""

from pathlib import Path

from asrkit.cli.arguments.classes import add_class
from asrkit.cli.arguments.command import AddCommand


def add_score(command: AddCommand) -> None:
    score = command("score", "count errors, and compare two systems", "ref.txt hyp.txt")
    score.add_argument("reference", type=Path, metavar="REF", help="lines of: id word word ...")
    score.add_argument("hypothesis", type=Path, metavar="HYP", help="the same, or a .ctm file")
    score.add_argument(
        "--unit", choices=["word", "char", "phone"], default="word", help="what to count"
    )
    score.add_argument(
        "--lexicon", type=Path, metavar="FILE", help="with --unit phone, turn words into phones"
    )
    score.add_argument("--speakers", type=Path, metavar="UTT2SPK", help="also score each speaker")
    score.add_argument("--interval", action="store_true", help="give a 95%% bootstrap interval")
    score.add_argument("--against", type=Path, metavar="HYP2", help="test HYP against this system")
    score.add_argument(
        "--vocabulary", type=Path, metavar="FILE", help="the known words: also score unknown ones"
    )
    add_class(score, "the words of the references that belong to a class")
    score.add_argument("--details", action="store_true", help="align the sentences with errors")
    score.add_argument("--format", choices=["text", "json"], default="text")
