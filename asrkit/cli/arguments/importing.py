"""The flags of `asrkit import`."""

from pathlib import Path

from asrkit.cli.arguments.command import AddCommand, commands_of


def add_import(command: AddCommand) -> None:
    example = "exp/tri3b --lang data/lang --graph exp/tri3b/graph --out model"
    parser = command("import", "bring in Kaldi's models, lexicons and graphs", f"model {example}")
    action = commands_of(parser, "action")

    model = action("model", "make a model of a GMM system that Kaldi trained", example)
    model.add_argument("system", type=Path, metavar="EXP_DIR", help="with final.mdl and tree")
    model.add_argument(
        "--lang", type=Path, metavar="DIR", required=True, help="its lang or dict directory"
    )
    source = model.add_mutually_exclusive_group()
    source.add_argument(
        "--graph", type=Path, metavar="DIR", help="with its HCLG.fst (default: build from G.fst)"
    )
    source.add_argument("--lm", type=Path, metavar="FILE", help="an ARPA file to build a graph of")
    model.add_argument(
        "--mfcc-config",
        type=Path,
        metavar="FILE",
        help="an mfcc.conf or a plp.conf (default: the recipe's conf/mfcc.conf)",
    )

    graph = action(
        "graph",
        "make a copy of a model that has the graph of an OpenFst file",
        "model data/lang_test/G.fst --words data/lang_test/words.txt --out model_test",
    )
    graph.add_argument("model", type=Path, metavar="MODEL", help="a model folder")
    graph.add_argument("fst", type=Path, metavar="FST", help="an HCLG, or a grammar G")
    graph.add_argument(
        "--words", type=Path, metavar="FILE", help="its words.txt (default: the one beside it)"
    )
    for each in model, graph:
        each.add_argument("--out", type=Path, metavar="DIR", required=True, help="the new model")
        each.add_argument(
            "--max-arcs", type=int, metavar="N", help="refuse to build a larger graph than this"
        )

    for kind, folder in ("dict", "data/local/dict"), ("lang", "data/lang"):
        summary = f"make a lexicon and overrides for training from a {kind} directory"
        words = action(kind, summary, f"{folder} --out lexicon")
        words.add_argument("folder", type=Path, metavar="DIR", help=f"such as {folder}")
        words.add_argument(
            "--out", type=Path, metavar="DIR", required=True, help="for the two files"
        )
