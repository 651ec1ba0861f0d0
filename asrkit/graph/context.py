"""C: from phones in context to phones."""

import kaldifst
import numpy as np

from asrkit.graph.graph import Graph
from asrkit.graph.openfst import from_openfst, to_openfst


def compose_context(
    graph: Graph, num_phones: int, width: int, centre: int
) -> tuple[Graph, np.ndarray]:
    """C ∘ graph, building only the part of C that the graph reaches.

    Labels from `num_phones` up are disambiguation symbols. Returns the graph, and for each of
    its labels a context window [labels, width]: all zeros for epsilon and for those symbols.
    """
    symbols = np.unique(graph.labels[graph.labels >= num_phones]).tolist()
    fst, meanings = kaldifst.compose_context(symbols, width, centre, to_openfst(graph))
    windows = [m if len(m) == width and m[centre] > 0 else [0] * width for m in meanings]
    return from_openfst(fst), np.array(windows, np.int64)
