"""HCLG: the graph for decoding.

Mohri, Pereira and Riley, "Weighted finite-state transducers in speech recognition", 2002. As in
Kaldi, weights are never pushed; every step keeps the graph as stochastic as L ∘ G was.
"""

import logging

import numpy as np

from asrkit.graph.context import compose_context
from asrkit.graph.determinization import determinize, share_tails
from asrkit.graph.graph import EPSILON, FINAL, Arcs, Graph
from asrkit.graph.hmm import compose_hmms
from asrkit.graph.minimization import minimize
from asrkit.graph.self_loops import add_self_loops
from asrkit.graph.spelling import compose_lexicon
from asrkit.graph.stochasticity import CheckedGraph, stochasticity
from asrkit.hmm.transitions import TransitionModel
from asrkit.lang.language import Language

logger = logging.getLogger(__name__)

# Copying more arcs than this for each self-loop costs more than following an epsilon.
COPY_LIMIT = 3


def decoding_graph(
    grammar: Graph, language: Language, transitions: TransitionModel, loop_scale: float
) -> CheckedGraph:
    """loops(min(no_symbols(det(H ∘ C ∘ min(det(L ∘ G))))))"""
    return add_hmms(compose_lexicon(grammar, language), transitions, loop_scale)


def add_hmms(spelt: CheckedGraph, transitions: TransitionModel, loop_scale: float) -> CheckedGraph:
    """HCLG from LG, which all the models of one lexicon share."""
    tree, measured = transitions.tree, dict(spelt.stochasticity)
    num_phones = len(transitions.topologies)
    graph, windows = compose_context(spelt.graph, num_phones, tree.width, tree.centre)
    measured["CLG"] = stochasticity(graph)
    graph, num_symbols = determinize_hmms(graph, windows, transitions)
    graph.labels[:] = np.maximum(graph.labels - num_symbols, graph.labels.clip(max=EPSILON))
    graph = minimize(graph)
    measured["HCLG"] = stochasticity(graph)
    for step, result in measured.items():
        if not result.is_no_worse_than(measured["L∘G"]):
            logger.warning(
                "%s is less stochastic than L∘G, so pruning may suffer: %s", step, measured
            )
    return CheckedGraph(add_self_loops(graph, transitions, loop_scale, COPY_LIMIT)[0], measured)


def determinize_hmms(
    graph: Graph, windows: np.ndarray, transitions: TransitionModel
) -> tuple[Graph, int]:
    """det(H ∘ graph) without self-loops, and the number of symbols that come before its ids."""
    num_symbols = int(np.flatnonzero(windows.any(axis=1)).min(initial=len(windows))) - 1
    templates, entries = _hmm_templates(windows, num_symbols, transitions)
    graph.labels[:] = np.append(entries, FINAL)[graph.labels]
    # Most contexts are alike to the tree, and are best merged while the graph is small.
    return determinize(minimize(graph), templates), num_symbols


def _hmm_templates(
    windows: np.ndarray, num_symbols: int, transitions: TransitionModel
) -> tuple[Graph, np.ndarray]:
    """The HMM of each window, without loops, and the state at which each begins.

    Transition ids move up past the symbols, which so sort where their epsilons will belong.
    """
    labels = np.arange(1, len(windows))
    fan = Graph.build(Arcs(0, 0, FINAL), Arcs(labels, 0, labels))
    hmms, _ = compose_hmms(fan, windows, transitions, transitions.choice_scores())
    ids, num_ids = hmms.labels, transitions.num_ids
    ids[:] = np.where(ids > num_ids, ids - num_ids, ids + num_symbols * (ids > 0))
    templates, stand_ins = share_tails(hmms)
    return templates, stand_ins[: len(windows)]
