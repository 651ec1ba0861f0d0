"""Print how much decoding graphs grow when their epsilons are removed for k2."""

import argparse
from pathlib import Path

from asrkit.errors import AsrkitError
from asrkit.graph.decoding import decoding_graph
from asrkit.graph.epsilons import remove_epsilons
from asrkit.graph.grammar import grammar_graph
from asrkit.graph.graph import EPSILON, Graph
from asrkit.hmm.topology import count_pdf_classes, standard_topologies
from asrkit.hmm.transitions import TransitionModel
from asrkit.lang.dictionary import read_dictionary
from asrkit.lang.language import Language
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.phones import PhoneSet
from asrkit.lm.arpa import read_arpa
from asrkit.recognizer.recognizer import Recognizer
from asrkit.tree.tree import Tree
from benchmarks.commands import exit_on_error


def monophone_graph(dictionary: Path, arpa: Path) -> Graph:
    """HCLG for untrained monophones, so that no speech is needed."""
    lexicon = Lexicon(read_dictionary(dictionary))
    language = Language(lexicon, PhoneSet.with_positions(lexicon.phones, ["SIL"]), 0.5)
    topologies = standard_topologies(language.phones, 3, 5)
    tree = Tree.monophone(language.phones.families, count_pdf_classes(topologies))
    grammar, _ = grammar_graph(read_arpa(arpa), lexicon)
    return decoding_graph(grammar, language, TransitionModel(topologies, tree), 0.1).graph


def stored_graph(folder: Path) -> Graph:
    graph = Recognizer.load(folder)._space.graph
    if graph is None:
        raise AsrkitError(f"{folder}: this model has no graph. Run it with a set to decode.")
    return graph


def describe(graph: Graph) -> str:
    epsilons, free = int((graph.labels == EPSILON).sum()), remove_epsilons(graph).graph
    return (
        f"{graph.num_arcs:,} arcs, {epsilons:,} of them epsilons; "
        f"{free.num_arcs:,} for k2, {free.num_arcs / graph.num_arcs:.2f} times as many"
    )


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.k2_graph_size", description=__doc__)
    parser.add_argument("models", nargs="*", type=Path, help="model folders that hold a graph")
    parser.add_argument(
        "--monophones",
        nargs=2,
        type=Path,
        metavar=("LEXICON", "LM"),
        help="also build a graph from these files, with a monophone tree",
    )
    arguments = parser.parse_args()
    if not (arguments.models or arguments.monophones):
        parser.error("give a model folder, or --monophones")
    with exit_on_error():
        for folder in arguments.models:
            print(f"{folder}: {describe(stored_graph(folder))}", flush=True)
        if files := arguments.monophones:
            print(f"{files[1]}: {describe(monophone_graph(*files))}")


if __name__ == "__main__":
    main()
