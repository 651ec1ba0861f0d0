"""Decoding graphs from grammars and graphs that a user built."""

import kaldifst
import numpy as np

from asrkit.errors import require
from asrkit.graph.decoding import decoding_graph
from asrkit.graph.grammar import backoff_label
from asrkit.graph.graph import EPSILON, FINAL, Graph
from asrkit.graph.openfst import to_openfst
from asrkit.lang.language import Language
from asrkit.model.model import Model
from asrkit.search.network import lay_out


def compile_grammar(grammar: Graph, model: Model, language: Language) -> Graph:
    """HCLG for an acceptor of word ids, whose back-off arcs are labelled 0 or one past the last."""
    backoff = backoff_label(language.lexicon)
    _check_range("label", grammar.labels, backoff, "a word id from `Recognizer.word_ids`")
    labels = np.where(grammar.labels == backoff, EPSILON, grammar.labels)
    words = labels.clip(min=0)
    require(
        (np.where(grammar.words == backoff, 0, grammar.words) == words).all(),
        "the grammar's aux_labels differ from its labels. Pass an acceptor of word ids.",
    )
    plain = _searchable(Graph.build(grammar.select()._replace(labels=labels, words=words)), backoff)
    labels = np.where(plain.labels == EPSILON, backoff, plain.labels)
    acceptor = Graph.build(plain.select()._replace(labels=labels))
    return decoding_graph(acceptor, language, model.transitions, model.loop_scale).graph


def check_graph(graph: Graph, model: Model, language: Language) -> Graph:
    transitions, emitting = model.transitions, graph.labels > 0
    _check_range("label", graph.labels, transitions.num_pdfs, "a pdf plus 1")
    _check_range("aux_label", graph.words, len(language.lexicon.words), "a word id")
    _check_range("transition id", graph.transition_ids, transitions.num_ids, "this model's")
    ids = graph.transition_ids[emitting]
    require(
        not ids.any()
        or (ids.all() and (transitions.pdfs[ids] + 1 == graph.labels[emitting]).all()),
        "the graph's transition_ids do not fit its labels. Build it for this model.",
    )
    return _searchable(graph, transitions.num_pdfs)


def _searchable(graph: Graph, highest_label: int) -> Graph:
    """Drop the arcs that add nothing, and refuse now what would fail in the first search."""
    require((graph.scores < np.inf).all(), "the graph has a score that is NaN or +infinity.")
    # k2.add_epsilon_self_loops adds these, only to make composition work.
    idle = (graph.labels == EPSILON) & (graph.sources == graph.destinations)
    idle &= (graph.words == 0) & (graph.scores == 0)
    graph = Graph.build(graph.select(~idle & (graph.scores > -np.inf)))
    require(
        _has_path(graph),
        "no path leads from the graph's start to its final state, so it accepts nothing.",
    )
    lay_out(graph, highest_label)  # refuses cycles of epsilons
    return graph


def _has_path(graph: Graph) -> bool:
    fst = to_openfst(graph)
    kaldifst.connect(fst)
    return fst.num_states > 0


def _check_range(name: str, values: np.ndarray, highest: int, meaning: str) -> None:
    wrong = values[(values < FINAL) | (values > highest)]
    require(
        not len(wrong),
        f"the graph has the {name} {wrong[:1].sum()}. Each must be {meaning}, at most {highest}.",
    )
