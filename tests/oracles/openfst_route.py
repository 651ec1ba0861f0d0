"""HCLG by OpenFst's general algorithms, one after another, as Kaldi builds it."""

import tempfile
from pathlib import Path

import kaldifst
import numpy as np

from asrkit.graph.graph import EPSILON, Graph
from asrkit.graph.hmm import compose_hmms
from asrkit.graph.lexicon import lexicon_graph
from asrkit.graph.openfst import ARC, SIGNATURE, SIZES, STATE, FstArrays, graph_of, to_openfst
from asrkit.graph.self_loops import add_self_loops
from asrkit.kernels.ragged import rows_of


def from_openfst(fst: kaldifst.StdFst) -> Graph:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "graph.fst")
        kaldifst.StdConstFst(fst).write(str(path))
        content = path.read_bytes()
    if not content.startswith(SIGNATURE):
        raise ValueError("expected an unaligned tropical ConstFst without symbol tables")
    _, start, num_states, num_arcs = SIZES.unpack_from(content, len(SIGNATURE))
    offset = len(SIGNATURE) + SIZES.size
    states = np.frombuffer(content, STATE, num_states, offset)
    arcs = np.frombuffer(content, ARC, num_arcs, offset + states.nbytes)
    return graph_of(FstArrays(start, states["final"], rows_of(states["arcs"]), arcs))


def compose(left, right):
    """The words of `left` are matched with the labels of `right`."""
    first, second = to_openfst(left), to_openfst(right)
    kaldifst.arcsort(first, sort_type="olabel")
    kaldifst.arcsort(second, sort_type="ilabel")
    return from_openfst(kaldifst.compose(first, second))


def determinize(graph):
    fst = to_openfst(graph)
    kaldifst.determinize_star(fst, max_states=20 * graph.num_arcs + 1000, use_log=True)
    return from_openfst(fst)


def minimize(graph):
    fst = to_openfst(graph)
    kaldifst.minimize_encoded(fst)
    return from_openfst(fst)


def compose_context(graph, num_phones, width, centre):
    symbols = np.unique(graph.labels[graph.labels >= num_phones]).tolist()
    fst, meanings = kaldifst.compose_context(symbols, width, centre, to_openfst(graph))
    windows = [m if len(m) == width and m[centre] > 0 else [0] * width for m in meanings]
    return from_openfst(fst), np.array(windows, np.int64)


def reference_graph(grammar, language, transitions, loop_scale):
    graph, tree = minimize(determinize(compose(lexicon_graph(language), grammar))), transitions.tree
    graph, windows = compose_context(graph, language.phones.size, tree.width, tree.centre)
    graph = determinize(compose_hmms(graph, windows, transitions, transitions.choice_scores())[0])
    labels = np.where(graph.labels > transitions.num_ids, EPSILON, graph.labels)
    graph = minimize(Graph.build(graph.select()._replace(labels=labels)))
    return add_self_loops(graph, transitions, loop_scale, copy_limit=3)[0]
