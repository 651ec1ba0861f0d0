import numpy as np
import pytest

from asrkit.errors import AsrkitError
from asrkit.graph.epsilons import remove_epsilons, unfold_phrases
from asrkit.graph.graph import EPSILON, FINAL, Graph
from benchmarks.k2_graph_size import monophone_graph, stored_graph
from tests.oracles.paths import assert_same_language, graph_of, language_of, random_graph


def assert_same_paths(found, graph, frames):
    assert_same_language(language_of(found, frames), language_of(graph, frames))
    assert_same_language(*(language_of(g, frames, g.transition_ids) for g in (found, graph)))


@pytest.mark.parametrize("share_with_words", [0.3, 1])
@pytest.mark.parametrize("seed", range(12))
def test_paths_stay_one_to_one(seed, share_with_words):
    random = np.random.default_rng(seed)
    graph = random_graph(random, states=6, emitting=5, epsilons=1 + seed // 2)
    graph.words[random.random(graph.num_arcs) > share_with_words] = 0
    free, phrases = remove_epsilons(graph)
    assert not (free.labels == EPSILON).any()
    assert_same_paths(unfold_phrases(free, phrases)[0], graph, 4)


def test_words_keep_their_order_before_between_and_after_frames():
    labels = [0, 0, 1, 0, 0, 0, 2, 0, FINAL]
    graph = graph_of(*((state, state + 1, label, -1.0) for state, label in enumerate(labels)))
    free, phrases = remove_epsilons(graph)
    unfolded, old_arcs, old_states = unfold_phrases(free, phrases)
    assert language_of(unfolded, 2) == [((1, 2), tuple(range(1, 9)), -9)]
    assert (unfolded.destinations > unfolded.sources).all()
    np.testing.assert_array_equal(old_arcs < 0, unfolded.labels == EPSILON)
    kept = old_arcs >= 0
    np.testing.assert_array_equal(unfolded.labels[kept], free.labels[old_arcs[kept]])
    np.testing.assert_array_equal(old_states[unfolded.sources[kept]], free.sources[old_arcs[kept]])


def test_a_path_of_epsilons_alone_keeps_its_words():
    graph = graph_of((0, 1, 0, -1.0), (1, 2, 0, -2.0), (2, 0, FINAL, -4.0))
    assert language_of(unfold_phrases(*remove_epsilons(graph))[0], 0) == [((), (1, 2), -7)]


def test_epsilons_that_lead_nowhere_leave_no_path():
    free, _ = remove_epsilons(graph_of((0, 1, 0, 0.0), (1, 2, 0, 0.0)))
    assert free.num_arcs == 0


def test_a_graph_without_epsilons_is_not_copied():
    for graph in random_graph(np.random.default_rng(0), epsilons=0), Graph.empty():
        assert remove_epsilons(graph).graph is graph


@pytest.mark.parametrize(
    "epsilons",
    [
        [(0, 0)],
        [(0, 1), (1, 2), (2, 0)],
        [(0, 1), (0, 1), (1, 0), (1, 0)],
        [(state // 2, state // 2 + 1) for state in range(80)],  # 2⁴⁰ paths, and no cycle
    ],
)
def test_endless_paths_of_epsilons_are_refused(epsilons):
    graph = graph_of(*((*arc, 0, -1.0) for arc in epsilons), (0, 0, 1, 0.0), (0, 0, FINAL, 0.0))
    with pytest.raises(AsrkitError, match="cycle"):
        remove_epsilons(graph)


def assert_grows_little(graph):
    assert (graph.labels == EPSILON).any()
    assert remove_epsilons(graph).graph.num_arcs <= 3 * graph.num_arcs


@pytest.mark.parametrize("stage", ["mono", "tri3"])
def test_an4s_graphs_grow_little(an4_run, stage):
    assert_grows_little(stored_graph(an4_run / stage / "model"))


def test_a_large_back_off_graph_grows_little(corpora):
    folder = corpora / "en-us"
    assert_grows_little(monophone_graph(folder / "cmudict.dict.gz", folder / "small.arpa.gz"))
