import numpy as np
import pytest

from asrkit.graph.graph import FINAL, Graph
from asrkit.graph.training import training_graphs
from asrkit.kernels.parallel import thread_budget
from asrkit.search.engine import AlignOptions
from asrkit.search.native import NativeEngine
from tests.oracles.paths import Viterbi, batch_of, graph_of, positive, random_graph, random_scores
from tests.oracles.systems import Hmms, random_transitions, small_language, spoken_forms, word_ids

EXACT = AlignOptions(acoustic_scale=0.3, beam=np.inf, retry_beam=np.inf)


def align(graph, scores, options=EXACT):
    (path,) = NativeEngine().align([graph], batch_of(scores), options)
    return path


def assert_is_best(path, graph, scores):
    score, arcs = Viterbi.on_scores(graph, scores, EXACT.acoustic_scale).best
    if not arcs:
        assert path is None
        return
    assert path.graph_score + 0.3 * path.acoustic_score == pytest.approx(score, abs=1e-3)
    assert path.graph_score == pytest.approx(graph.scores[list(arcs)].sum(), abs=1e-2)
    assert tuple(path.alignment) == positive(graph.transition_ids[list(arcs)])
    assert tuple(path.words) == positive(graph.words[list(arcs)])


@pytest.mark.parametrize("seed", range(8))
def test_each_utterance_gets_the_best_path_of_its_own_graph(seed):
    random = np.random.default_rng(seed)
    matrices = [random_scores(random, frames, 30) for frames in (12, 0, 1, 40, 2, 0)]
    graphs = [random_graph(random, pdfs=30, epsilons=3 * seed) for _ in matrices]
    paths = NativeEngine().align(graphs, batch_of(*matrices), EXACT)
    for case in zip(paths, graphs, matrices, strict=True):
        assert_is_best(*case)


def test_a_long_utterance_loses_no_precision():
    random = np.random.default_rng(0)
    graph = graph_of(*((0, 0, label, 0.0) for label in (1, 2, 3)), (0, 0, FINAL, 0.0))
    scores = (random.integers(100, size=(40000, 3)) * 3 + np.arange(3)) / 64 - 500
    path = align(graph, scores)
    np.testing.assert_array_equal(path.alignment, scores.argmax(1) + 1)
    assert path.acoustic_score == pytest.approx(scores.max(1).sum(), abs=1e-3)


def test_ties_give_a_single_path():
    rows = [(a, b, 1, 0.0) for a in range(3) for b in range(3)] + [(0, 1, 0, 0.0), (1, 2, 0, 0.0)]
    rows += [(state, 0, FINAL, 0.0) for state in range(3)]
    path = align(graph_of(*rows), np.zeros((20, 1)))
    steps = [rows[word - 1] for word in path.words]
    assert len(path.alignment) == 20
    assert [step[0] for step in steps] == [0] + [step[1] for step in steps[:-1]]


def test_a_long_chain_of_epsilons_against_the_order_of_the_states_is_followed():
    chain = [(state, state - 1, 0, -0.01) for state in range(2, 201)]
    graph = graph_of((0, 200, 1, 0.0), *chain, (200, 1, 0, -3.0), (1, 0, FINAL, 0.0))
    assert align(graph, np.zeros((1, 1))).graph_score == pytest.approx(-1.99, abs=1e-4)


def test_the_best_of_two_final_arcs_is_taken():
    graph = graph_of((0, 1, 1, 0.0), *((1, 0, FINAL, score) for score in (-3.0, -1.0, -2.0)))
    assert align(graph, np.zeros((1, 1))).graph_score == -1


@pytest.mark.parametrize(
    ("beam", "retry_beam", "found"), [(5, 5, False), (5, 9, False), (5, 20, True), (20, 5, True)]
)
def test_the_retry_beam_rescues_a_path_that_starts_badly(beam, retry_beam, found):
    dead_end = (0, 1, 1, 0.0), (1, 1, 1, 0.0)
    graph = graph_of(*dead_end, (0, 2, 2, -10.0), (2, 2, 2, 0.0), (2, 0, FINAL, 0.0))
    path = align(graph, np.zeros((4, 2)), AlignOptions(1.0, beam, retry_beam))
    assert (path and path.alignment.tolist()) == ([3, 4, 4, 4] if found else None)


@pytest.mark.parametrize("frames", [0, 1, 3])
def test_there_is_no_path_of_the_wrong_length(frames):
    graph = graph_of((0, 1, 1, 0.0), (1, 2, 1, 0.0), (2, 0, FINAL, 0.0))
    assert align(graph, np.zeros((frames, 1))) is None
    assert align(Graph.empty(), np.zeros((frames, 1))) is None


@pytest.mark.parametrize("bad", [-np.inf, np.nan])
@pytest.mark.parametrize("seed", range(4))
def test_impossible_scores_are_avoided(bad, seed):
    random = np.random.default_rng(seed)
    graph, scores = random_graph(random), random_scores(random, 20)
    spoiled = random.random(scores.shape) < 0.25
    path = align(graph, np.where(spoiled, bad, scores))
    assert_is_best(path, graph, np.where(spoiled, -np.inf, scores))
    scores[7] = bad
    assert align(graph, scores) is None


@pytest.mark.parametrize("score", [-1e6, -1e12])
def test_a_frame_that_fits_no_pdf_does_not_end_the_search(score):
    """A Gaussian with a floored variance gives such scores."""
    scores = np.zeros((5, 1))
    scores[2] = score
    path = align(graph_of((0, 0, 1, 0.0), (0, 0, FINAL, 0.0)), scores, AlignOptions())
    assert path is not None
    assert path.alignment.tolist() == [1] * 5


def test_planted_pdfs_are_found_in_a_training_graph():
    random, language = np.random.default_rng(0), small_language()
    model, words = random_transitions(random, language.phones), word_ids(language, "two a tool")
    hmms, phones = Hmms(model), list(spoken_forms(language, words))[37][0]
    pdfs = model.pdfs[list(hmms.alignment(phones, hmms.random_visits(random, phones)))]
    scores = np.where(pdfs[:, None] == np.arange(model.num_pdfs), 0.0, -100.0)
    path = align(training_graphs([words], language, model)[0], scores, AlignOptions())
    np.testing.assert_array_equal(model.pdfs[path.alignment], pdfs)
    np.testing.assert_array_equal(path.words, words)


def test_the_number_of_jobs_changes_nothing():
    random = np.random.default_rng(0)
    scores = batch_of(*(random_scores(random, frames) for frames in random.integers(9, 2000, 20)))
    graphs, results = [random_graph(random) for _ in range(20)], []
    for jobs in (1, 2):
        with thread_budget(jobs):
            results.append(list(NativeEngine().align(graphs, scores, AlignOptions())))
    assert [len(path.alignment) for path in results[0]] == scores.lengths.tolist()
    np.testing.assert_equal(*results)
