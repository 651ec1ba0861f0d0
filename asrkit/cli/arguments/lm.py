"""The flags of `asrkit lm`."""

from argparse import ArgumentParser
from pathlib import Path

from asrkit.cli.arguments.classes import add_class
from asrkit.cli.arguments.command import AddCommand, commands_of


def add_lm(command: AddCommand) -> None:
    lm = command(
        "lm", "estimate, mix, prune and test language models", "estimate text.txt --out lm.arpa.gz"
    )
    action = commands_of(lm, "action")
    for add in _add_estimate, _add_classify, _add_interpolate, _add_prune, _add_perplexity:
        add(action)
    _add_model(action("info", "describe a model", "lm.arpa.gz"))


def _add_estimate(action: AddCommand) -> None:
    parser = action("estimate", "make a model from text", "text.txt --order 4 --out lm.arpa.gz")
    _add_text(parser)
    _add_out(parser)
    _add_classes(parser, "a class, which takes the place of its entries in the text")
    parser.add_argument(
        "--order", type=int, default=3, metavar="N", help="the longest n-grams (default: 3)"
    )
    parser.add_argument(
        "--smoothing",
        choices=["kneser-ney", "witten-bell"],
        default="kneser-ney",
        help="default: kneser-ney, with witten-bell for an order that has too little text",
    )
    parser.add_argument(
        "--vocabulary",
        type=Path,
        metavar="FILE",
        help="a lexicon or a list of words; other words become <unk>",
    )
    parser.add_argument(
        "--min-counts",
        type=int,
        nargs="+",
        default=[1],
        metavar="N",
        help="how often a word, a 2-gram and so on must occur; the last holds for longer ones",
    )


def _add_classify(action: AddCommand) -> None:
    example = "lm.arpa.gz --class NAME=names.txt --out classes.arpa.gz"
    parser = action("classify", "merge some of a model's words into classes", example)
    _add_model(parser)
    _add_out(parser)
    _add_classes(parser, "a list, whose entries of one word are merged")


def _add_classes(parser: ArgumentParser, meaning: str) -> None:
    add_class(parser, meaning)
    parser.add_argument(
        "--lists", type=Path, metavar="DIR", help="write each list there, with estimated weights"
    )


def _add_interpolate(action: AddCommand) -> None:
    parser = action(
        "interpolate", "mix models into one", "a.arpa b.arpa --held-out dev.txt --out lm.arpa.gz"
    )
    parser.add_argument("models", type=Path, nargs="+", metavar="LM", help="ARPA files")
    _add_out(parser)
    weights = parser.add_mutually_exclusive_group(required=True)
    weights.add_argument("--weights", type=float, nargs="+", metavar="W", help="one for each model")
    weights.add_argument("--held-out", type=Path, metavar="TEXT", help="fit the weights to this")
    _add_with_ids(parser)


def _add_prune(action: AddCommand) -> None:
    parser = action("prune", "make a model smaller", "lm.arpa.gz --size 300000 --out small.arpa.gz")
    _add_model(parser)
    _add_out(parser)
    limit = parser.add_mutually_exclusive_group(required=True)
    limit.add_argument(
        "--threshold",
        type=float,
        metavar="SHARE",
        help="drop each n-gram whose loss raises the perplexity by less, such as 1e-7",
    )
    limit.add_argument("--size", type=int, metavar="N", help="keep N n-grams, words included")


def _add_perplexity(action: AddCommand) -> None:
    parser = action("perplexity", "measure how well a model predicts text", "lm.arpa.gz dev.txt")
    _add_model(parser)
    _add_text(parser)


def _add_model(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="LM", help="an ARPA file")


def _add_text(parser: ArgumentParser) -> None:
    parser.add_argument("texts", type=Path, nargs="+", metavar="TEXT", help="a sentence a line")
    _add_with_ids(parser)


def _add_with_ids(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--with-ids", action="store_true", help="each line of text starts with an utterance's id"
    )


def _add_out(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, required=True, metavar="LM", help="the ARPA file to write; .gz packs it"
    )
