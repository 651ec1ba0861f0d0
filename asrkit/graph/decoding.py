"""HCLG: the graph for decoding.

Mohri, Pereira and Riley, "Weighted finite-state transducers in speech recognition", 2002. As in
Kaldi, weights are never pushed; every step keeps the graph as stochastic as L ∘ G was.
"""

import logging
from typing import NamedTuple

import numpy as np

from asrkit.graph.context import compose_context
from asrkit.graph.graph import EPSILON, Graph
from asrkit.graph.hmm import add_self_loops, compose_hmms
from asrkit.graph.lexicon import lexicon_graph
from asrkit.graph.openfst import compose, determinize, minimize
from asrkit.graph.stochasticity import Stochasticity, stochasticity
from asrkit.hmm.transitions import TransitionModel
from asrkit.lang.language import Language

logger = logging.getLogger(__name__)

# Copying more arcs than this for each self-loop costs more than following an epsilon.
_COPY_LIMIT = 3


class DecodingGraph(NamedTuple):
    graph: Graph
    stochasticity: dict[str, Stochasticity]  # after each step, up to the self-loops


def decoding_graph(
    grammar: Graph, language: Language, transitions: TransitionModel, loop_scale: float
) -> DecodingGraph:
    """loops(min(no_symbols(det(H ∘ C ∘ min(det(L ∘ G))))))"""
    graph = compose(lexicon_graph(language), grammar)
    measured = {"L∘G": stochasticity(graph)}
    graph = minimize(determinize(graph))
    measured["LG"] = stochasticity(graph)
    tree = transitions.tree
    graph, windows = compose_context(graph, language.phones.size, tree.width, tree.centre)
    measured["CLG"] = stochasticity(graph)
    graph = determinize(compose_hmms(graph, windows, transitions, transitions.choice_scores())[0])
    labels = np.where(graph.labels > transitions.num_ids, EPSILON, graph.labels)
    graph = minimize(Graph.build(graph.select()._replace(labels=labels)))
    measured["HCLG"] = stochasticity(graph)
    for step, result in measured.items():
        if not result.is_no_worse_than(measured["L∘G"]):
            logger.warning(
                "%s is less stochastic than L∘G, so pruning may suffer: %s", step, measured
            )
    return DecodingGraph(add_self_loops(graph, transitions, loop_scale, _COPY_LIMIT)[0], measured)
