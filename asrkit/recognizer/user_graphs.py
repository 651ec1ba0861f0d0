"""Decoding graphs from grammars and graphs that a user built."""

import numpy as np

from asrkit.errors import require
from asrkit.graph.decoding import decoding_graph
from asrkit.graph.grammar import backoff_label
from asrkit.graph.graph import EPSILON, FINAL, Graph
from asrkit.recognizer.model import Model


def compile_grammar(grammar: Graph, model: Model) -> Graph:
    """HCLG for an acceptor of word ids, whose back-off arcs are labelled 0 or one past the last."""
    backoff = backoff_label(model.language.lexicon)
    _check_range("label", grammar.labels, backoff, "a word id from `Recognizer.word_ids`")
    labels = np.where(grammar.labels == EPSILON, backoff, grammar.labels)
    words = np.where((labels == backoff) | (labels == FINAL), 0, labels)
    require(
        (np.where(grammar.words == backoff, 0, grammar.words) == words).all(),
        "the grammar's aux_labels differ from its labels. Pass an acceptor of word ids.",
    )
    acceptor = Graph.build(grammar.select()._replace(labels=labels, words=words))
    return decoding_graph(acceptor, model.language, model.transitions, model.loop_scale).graph


def check_graph(graph: Graph, model: Model) -> Graph:
    transitions, emitting = model.transitions, graph.labels > 0
    _check_range("label", graph.labels, transitions.num_pdfs, "a pdf plus 1")
    _check_range("aux_label", graph.words, len(model.language.lexicon.words), "a word id")
    _check_range("transition id", graph.transition_ids, transitions.num_ids, "this model's")
    ids = graph.transition_ids[emitting]
    require(
        not ids.any()
        or (ids.all() and (transitions.pdfs[ids] + 1 == graph.labels[emitting]).all()),
        "the graph's transition_ids do not fit its labels. Build it for this model.",
    )
    return graph


def _check_range(name: str, values: np.ndarray, highest: int, meaning: str) -> None:
    wrong = values[(values < FINAL) | (values > highest)]
    require(
        not len(wrong),
        f"the graph has the {name} {wrong[:1].sum()}. Each must be {meaning}, at most {highest}.",
    )
