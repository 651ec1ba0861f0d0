import numpy as np
import pytest

from asrkit.errors import AsrkitError
from asrkit.graph.graph import FINAL, Arcs, Graph
from asrkit.graph.k2_fsa import from_k2, to_k2
from tests.oracles.paths import (
    all_paths,
    assert_same_graph,
    assert_same_language,
    language_of,
    random_graph,
)

LINES = "0 1 5 -1\n0 2 0 -2\n1 2 6 -4\n2 3 -1 -8\n3"


@pytest.mark.parametrize("seed", range(5))
def test_a_graph_comes_back_bit_for_bit(k2, seed):
    graph = random_graph(np.random.default_rng(seed))
    fsa = to_k2(graph)
    for form in fsa, k2.create_fsa_vec([fsa]), k2.Fsa.from_dict(fsa.as_dict()):
        assert_same_graph(from_k2(form), graph)


@pytest.mark.cuda
def test_a_graph_comes_back_from_a_gpu(k2):
    graph = random_graph(np.random.default_rng(0))
    assert_same_graph(from_k2(to_k2(graph).to("cuda")), graph)


def test_the_two_forms_share_no_memory(k2):
    graph, untouched = (random_graph(np.random.default_rng(0)) for _ in range(2))
    fsa = to_k2(graph)
    back = from_k2(fsa)
    for column in fsa.scores, fsa.aux_labels, fsa.transition_ids:
        column.zero_()
    assert_same_graph(graph, untouched)
    assert_same_graph(back, untouched)


def test_k2_finds_the_same_total(k2):
    graph = Graph.build(Arcs(*np.array([[0, 0, 1, 2], [1, 2, 2, 0], [5, 0, 6, FINAL]]), -0.5))
    expected = np.logaddexp.reduce([graph.scores[arcs].sum() for arcs in all_paths(graph)])
    found = k2.create_fsa_vec([to_k2(graph)]).get_tot_scores(True, log_semiring=True)
    assert float(found) == pytest.approx(expected)


def test_an_acceptors_words_are_its_labels(k2):
    fsa = k2.Fsa.from_str(LINES).requires_grad_(True)
    assert sorted(language_of(from_k2(fsa), 2)) == [((), (), -10), ((5, 6), (5, 6), -13)]


def test_ragged_words_are_spelt_out_in_order(k2):
    fsa = k2.Fsa.from_str(LINES)
    fsa.aux_labels = k2.RaggedTensor([[1, 0, 2, 3], [], [4], [7, 8, -1]])
    expected = [((), (7, 8), -10), ((5, 6), (1, 2, 3, 4, 7, 8), -13)]
    assert sorted(language_of(from_k2(fsa), 2)) == expected
    assert sorted(language_of(from_k2(to_k2(from_k2(fsa))), 2)) == expected


@pytest.mark.parametrize("seed", range(5))
def test_what_k2s_own_epsilon_removal_makes_keeps_the_best_paths(k2, seed):
    """It leaves ragged labels and transition ids, and words on final arcs."""

    def best(graph):
        rows = sorted(language_of(graph, 3, graph.transition_ids), key=lambda row: row[2])
        return list({row[0]: row for row in rows}.values())

    graph = random_graph(np.random.default_rng(seed), states=5, emitting=4, epsilons=4)
    fsa = to_k2(graph)
    found = from_k2(k2.connect(k2.remove_epsilon(fsa)))
    assert_same_language(best(found), best(graph))
    assert_same_language(best(from_k2(to_k2(found))), best(graph))


def test_what_is_not_one_graph_with_an_end_is_refused(k2):
    fsa = k2.Fsa.from_str(LINES)
    for wrong, message in [
        (LINES, "expected a k2.Fsa, but got str"),
        (k2.create_fsa_vec([fsa, fsa]), "holds 2 graphs"),
        (k2.Fsa.from_str(""), "accepts nothing"),
    ]:
        with pytest.raises(AsrkitError, match=message):
            from_k2(wrong)
    with pytest.raises(AsrkitError, match="accepts nothing"):
        to_k2(Graph.empty())
