import math

import kaldifst
import numpy as np
import pytest

from asrkit.graph.graph import FINAL, Arcs, Graph
from asrkit.graph.openfst import to_openfst
from tests.oracles.openfst_route import compose, determinize, from_openfst, minimize
from tests.oracles.paths import (
    assert_same_graph,
    assert_same_language,
    graph_of,
    language_of,
    random_graph,
)


def without_ids(graph):
    return Graph.build(graph.select()._replace(transition_ids=0))


@pytest.mark.parametrize("seed", range(3))
def test_a_graph_survives_the_round_trip(seed):
    graph = without_ids(random_graph(np.random.default_rng(seed)))
    assert_same_graph(from_openfst(to_openfst(graph)), graph)


def test_graphs_with_no_path_convert():
    assert_same_graph(from_openfst(to_openfst(Graph.empty())), Graph.empty())
    assert_same_graph(from_openfst(kaldifst.StdVectorFst()), Graph.empty())


def test_openfst_sees_costs_and_final_weights():
    fst = to_openfst(graph_of((0, 1, 7, -0.5), (1, 0, FINAL, -2.0)))
    (arc,) = kaldifst.ArcIterator(fst, fst.start)
    assert (arc.ilabel, arc.olabel, arc.weight.value, arc.nextstate) == (7, 1, 0.5, 1)
    assert [fst.final(state).value for state in range(fst.num_states)] == [math.inf, 2.0]


def test_any_start_state_becomes_state_zero():
    fst = kaldifst.compile("2 0 1 5 0.5\n0 1 2 0 0.25\n0 1.0\n1\n", keep_state_numbering=True)
    assert fst.start == 2
    expected = [((1,), (5,), -1.5), ((1, 2), (5,), -0.75)]
    assert_same_language(language_of(from_openfst(fst), 5), expected)


def random_acyclic(random, lowest_label):
    sources = np.append(np.arange(5), random.integers(5, size=9))
    destinations = np.minimum(sources + random.integers(1, 3, 14), 5)
    labels, words = random.integers(lowest_label, 3, (2, 14))
    arcs = Arcs(sources, destinations, labels, -random.random(14), words)
    return Graph.build(arcs, Arcs(np.array([3, 4, 5]), 0, FINAL, -0.5))


@pytest.mark.parametrize("seed", range(4))
def test_composition_has_one_path_for_each_matching_pair(seed):
    random = np.random.default_rng(seed)
    left, right = random_acyclic(random, 0), random_acyclic(random, 0)
    second_paths = language_of(right, 9)
    expected = [
        (labels, words, first + second)
        for labels, middle, first in language_of(left, 9)
        for other, words, second in second_paths
        if middle == other
    ]
    assert_same_language(language_of(compose(left, right), 9), expected)


@pytest.mark.parametrize("seed", range(4))
def test_determinization_sums_the_paths_of_a_string(seed):
    graph = random_acyclic(np.random.default_rng(seed), 1)
    graph = Graph.build(graph.select()._replace(words=np.maximum(graph.labels, 0)))
    totals = {}
    for labels, _, score in language_of(graph, 9):
        totals[labels] = np.logaddexp(totals.get(labels, -np.inf), score)
    expected = [(labels, labels, score) for labels, score in totals.items()]
    assert_same_language(language_of(determinize(graph), 9), expected, 5e-3)
    assert_same_language(language_of(minimize(determinize(graph)), 9), expected, 5e-3)


@pytest.mark.parametrize(("score", "states"), [(-1.0, 4), (-2.0, 5)])
def test_minimization_merges_states_but_pushes_no_weight(score, states):
    columns = [0, 0, 1, 2, 3], [1, 2, 3, 3, 0], [1, 2, 3, 3, FINAL], [0, 0, -1.0, score, 0]
    assert minimize(Graph.build(Arcs(*map(np.array, columns)))).num_states == states
