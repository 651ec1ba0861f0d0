import math

import numpy as np
import pytest

from asrkit.graph.graph import FINAL, Arcs, Graph
from asrkit.graph.stochasticity import Stochasticity, stochasticity
from tests.oracles.paths import graph_of


def test_building_sorts_arcs_with_their_attributes_and_adds_a_final_state():
    graph = Graph.build(
        Arcs(np.array([2, 0, 0]), np.array([3, 2, 1]), np.array([4, 9, 0]), -0.5, np.arange(3), 7),
        Arcs(2, 99, FINAL, -1.5),
    )
    assert np.column_stack(graph.select()).tolist() == [
        [0, 1, 0, -0.5, 2, 7],
        [0, 2, 9, -0.5, 1, 7],
        [2, 4, FINAL, -1.5, 0, 0],
        [2, 3, 4, -0.5, 0, 7],
    ]
    assert (graph.num_states, graph.arc_offsets.tolist()) == (5, [0, 2, 2, 4, 4, 4])
    assert {graph.arcs.dtype, graph.words.dtype, graph.transition_ids.dtype} == {np.dtype("int32")}


def test_new_scores_go_to_a_copy():
    graph = graph_of((0, 1, 1, -1.0), (1, 0, FINAL, -2.0))
    assert graph.with_scores(np.array([3.0, 4.0])).scores.tolist() == [3, 4]
    assert graph.scores.tolist() == [-1, -2]


def test_stochasticity_counts_final_arcs_and_skips_states_without_arcs():
    rows = (0, 1, 1, 0.5), (0, 3, 2, 0.25), (3, 3, 1, 0.5), (3, 0, FINAL, 1.5)
    graph = graph_of(*((*row[:3], math.log(row[3])) for row in rows))
    assert stochasticity(graph) == pytest.approx((math.log(0.75), math.log(2)), abs=1e-6)


@pytest.mark.parametrize(
    ("result", "expected"),
    [((0, 0), True), ((0.1, 0.5), True), ((-0.1, 0), False), ((0, 1), False)],
)
def test_moving_towards_one_is_no_worse(result, expected):
    assert Stochasticity(*result).is_no_worse_than(Stochasticity(0.2, 0.5)) == expected
