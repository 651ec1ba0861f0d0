"""The flags that name word classes, which several commands share."""

from argparse import ArgumentParser


def add_class(parser: ArgumentParser, meaning: str) -> None:
    parser.add_argument(
        "--class", dest="classes", action="append", default=[], metavar="NAME=FILE", help=meaning
    )


def add_open_words(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--unknown",
        action="append",
        default=[],
        metavar="[NAME=]SHARE",
        help="the share of that class's words, or of all, that are unknown",
    )
    add("--reject", type=float, metavar="SHARE", help="of the speech, that is outside the grammar")
    add("--pronounce-missing", action="store_true", help="predict words that the lexicon lacks")
