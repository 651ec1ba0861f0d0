"""The native search, over a prefix tree whose arcs ask a language model for their scores."""

from asrkit.graph.graph import Graph
from asrkit.search.native import NativeEngine
from asrkit.search.network import NativeGraph, for_decoding
from asrkit.search.tree.prefix_tree import PrefixTree


class TreeEngine(NativeEngine):
    """It decodes only `tree.graph`. A word's end must be within `word_share` of the beam."""

    def __init__(self, tree: PrefixTree, num_pdfs: int, word_share: float) -> None:
        super().__init__(tree.lm, word_share)
        self._tree = for_decoding(tree.graph, num_pdfs)._replace(words=tree.moves)

    def _network(self, graph: Graph, num_pdfs: int) -> NativeGraph:
        return self._tree
