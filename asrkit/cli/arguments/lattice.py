"""The flags of `asrkit lattice`."""

from argparse import ArgumentParser
from pathlib import Path

from asrkit.cli.arguments.command import AddCommand, commands_of

_SET = "exp/mini/tri3/decode/dev"
_LATTICES_HELP = "a file of lattices, or the folder that holds lattices.safetensors"


def add_lattice(command: AddCommand) -> None:
    lattice = command("lattice", "work on the lattices of a decoded set", f"nbest {_SET}")
    action = commands_of(lattice, "action")
    _add_lattices(action("info", "describe a set of lattices", _SET))
    for add in _add_best, _add_nbest, _add_confusion, _add_oracle:
        add(action)
    for add in _add_prune, _add_rescore, _add_union, _add_slf:
        add(action)


def _add_best(action: AddCommand) -> None:
    parser = action("best", "print the best words of each lattice", f"{_SET} --format ctm")
    _add_lattices(parser)
    parser.add_argument(
        "--mbr", action="store_true", help="choose the words with the fewest expected errors"
    )
    parser.add_argument(
        "--format", choices=["text", "ctm"], default="text", help="ctm adds times and confidences"
    )
    parser.add_argument(
        "--unit",
        choices=["word", "pronunciation", "phone", "state"],
        default="word",
        help="what to print of the best path (default: word)",
    )
    _add_weighting(parser)


def _add_nbest(action: AddCommand) -> None:
    parser = action("nbest", "list the best sentences, with their scores", f"{_SET} --size 5")
    _add_lattices(parser)
    parser.add_argument(
        "--size", type=int, default=10, metavar="N", help="sentences in each list (default: 10)"
    )
    _add_weighting(parser)


def _add_confusion(action: AddCommand) -> None:
    parser = action("confusion", "print confusion networks: rival words, place by place", _SET)
    _add_lattices(parser)
    _add_weighting(parser)


def _add_oracle(action: AddCommand) -> None:
    parser = action("oracle", "count the fewest errors that the lattices allow", _SET)
    _add_lattices(parser)
    parser.add_argument(
        "reference",
        type=Path,
        nargs="?",
        metavar="REF",
        help="lines of: id word word ... (default: the ref.txt beside the lattices)",
    )
    parser.add_argument("--paths", action="store_true", help="print the sentences, not the count")


def _add_prune(action: AddCommand) -> None:
    parser = action("prune", "keep only the paths near the best", f"{_SET} --beam 3 --out pruned")
    _add_lattices(parser)
    parser.add_argument(
        "--beam", type=float, required=True, help="how far behind the best a path may score"
    )
    _add_weighting(parser)
    _add_out(parser)


def _add_rescore(action: AddCommand) -> None:
    parser = action(
        "rescore",
        "score the lattices with another language model or acoustic model",
        f"{_SET} --lm large.arpa.gz --out rescored",
    )
    _add_lattices(parser)
    parser.add_argument("--lm", type=Path, metavar="ARPA", help="the new language model")
    parser.add_argument("--model", type=Path, help="the folder of the new acoustic model")
    parser.add_argument(
        "--cuts",
        type=Path,
        metavar="MANIFEST",
        help="with --model, the audio as Lhotse cuts, such as OUT/data/dev.cuts.jsonl",
    )
    _add_weighting(parser)
    _add_out(parser)


def _add_union(action: AddCommand) -> None:
    parser = action(
        "union", "join several systems' lattices", f"exp/mini/tri2/decode/dev {_SET} --out both"
    )
    parser.add_argument("systems", type=Path, nargs="+", metavar="LATTICES", help=_LATTICES_HELP)
    parser.add_argument(
        "--weights", type=float, nargs="+", metavar="W", help="one for each (default: equal)"
    )
    _add_out(parser)


def _add_slf(action: AddCommand) -> None:
    parser = action("to-slf", "write each lattice as an HTK SLF file", f"{_SET} --out slf")
    _add_lattices(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="FOLDER", help="for the files")
    parser = action("from-slf", "read HTK SLF files", "slf --out imported")
    parser.add_argument(
        "files", type=Path, nargs="+", metavar="SLF", help="files, or folders of .slf or .lat files"
    )
    _add_out(parser)


def _add_lattices(parser: ArgumentParser) -> None:
    parser.add_argument("lattices", type=Path, metavar="LATTICES", help=_LATTICES_HELP)
    parser.add_argument(
        "--utterance", action="append", metavar="ID", help="only this one; may be repeated"
    )


def _add_weighting(parser: ArgumentParser) -> None:
    default = "(default: as stored with the lattices)"
    parser.add_argument(
        "--lm-weight", type=float, metavar="W", help=f"divides the acoustic scores {default}"
    )
    parser.add_argument(
        "--word-penalty", type=float, metavar="P", help=f"is paid by each word {default}"
    )


def _add_out(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="PATH",
        help="a folder for the new lattices, or a file whose name ends in .safetensors",
    )
