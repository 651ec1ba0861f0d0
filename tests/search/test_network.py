from dataclasses import replace

import numpy as np
import pytest

from asrkit.errors import AsrkitError
from asrkit.graph.graph import FINAL
from asrkit.search.network import lay_out
from tests.oracles.paths import graph_of

ROWS = (0, 1, 2, 0.0), (0, 2, 5, 0.0), (1, 2, 0, 0.0), (2, 0, FINAL, 0.0)


def test_only_the_pdfs_in_use_are_listed():
    assert lay_out(graph_of(*ROWS), 9).pdfs.tolist() == [1, 4]


@pytest.mark.parametrize(
    ("arc", "column", "value"),
    [(0, 0, -1), (3, 0, 4), (0, 0, 1), (0, 1, -1), (0, 1, 4), (1, 2, 6), (2, 2, -2), (1, 2, 0)],
)
def test_arcs_out_of_range_or_order_are_refused(arc, column, value):
    graph = graph_of(*ROWS)
    graph.arcs[arc, column] = value
    with pytest.raises(AsrkitError, match="damaged"):
        lay_out(graph, 5)


def test_a_graph_without_states_is_refused():
    graph = graph_of(*ROWS)
    with pytest.raises(AsrkitError, match="damaged"):
        lay_out(replace(graph, arcs=graph.arcs[:0], num_states=0), 5)


@pytest.mark.parametrize("score", [np.nan, np.inf])
def test_scores_that_are_no_log_probability_are_refused(score):
    with pytest.raises(AsrkitError, match="damaged"):
        lay_out(graph_of(*ROWS[:3], (2, 0, FINAL, score)), 5)


@pytest.mark.parametrize("closing", [(1, 1, 0, -1.0), (2, 1, 0, -1.0)])
def test_epsilon_cycles_are_refused(closing):
    with pytest.raises(AsrkitError, match="cycle"):
        lay_out(graph_of(*ROWS, closing), 5)
