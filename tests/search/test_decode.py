import numpy as np
import pytest
import torch

from asrkit.errors import AsrkitError
from asrkit.graph.graph import FINAL, Graph
from asrkit.kernels.parallel import thread_budget
from asrkit.lattice.best_path import Weighting, best_paths
from asrkit.search.backends import choose_backend
from asrkit.search.engine import DecodeOptions
from asrkit.search.native import NativeEngine
from tests.oracles.paths import (
    Viterbi,
    assert_same_lattice,
    assert_well_formed,
    batch_of,
    graph_of,
    language_of,
    random_graph,
    random_scores,
)

SCALE = 0.25


def decode(graph, scores, beam=np.inf, lattice_beam=3.0, max_active=10**6):
    options = DecodeOptions(SCALE, beam, lattice_beam, max_active)
    (lattice,) = NativeEngine().decode(graph, batch_of(scores), options)
    if lattice is not None:
        assert_well_formed(lattice, len(scores))
    return lattice


def best_score(lattice):
    (path,) = best_paths(lattice, [Weighting(1 / SCALE, 0)])
    return path.graph_score + SCALE * path.acoustic_score


def assert_holds_the_arcs_within_the_beam(lattice, graph, scores, beam):
    """Each arc of the graph has a word of its own, which tells it apart in the lattice."""
    oracle = Viterbi.on_scores(graph, scores, SCALE)
    inner = np.flatnonzero(lattice.graph.labels != FINAL)
    arc_of_word = {word: arc for arc, word in enumerate(graph.words.tolist())}
    arcs = [arc_of_word[word] for word in lattice.graph.words[inner].tolist()]
    frames = lattice.frames[lattice.graph.sources[inner]]
    found = set(zip(frames.tolist(), arcs, strict=True))
    regrets = {key: r for key, r in oracle.regrets().items() if graph.labels[key[1]] != FINAL}
    assert len(found) == len(inner)
    assert {key for key, regret in regrets.items() if regret <= max(beam - 1e-3, 1e-9)} <= found
    assert found <= {key for key, regret in regrets.items() if regret <= beam + 1e-3}
    for column in ("labels", "scores", "transition_ids"):
        assert (getattr(lattice.graph, column)[inner] == getattr(graph, column)[arcs]).all()
    labels = graph.labels[arcs]
    acoustic = scores[frames[labels > 0], labels[labels > 0] - 1]
    np.testing.assert_array_equal(lattice.acoustic_scores[inner][labels > 0], acoustic)
    assert lattice.complete
    assert best_score(lattice) == pytest.approx(oracle.best.score, abs=1e-3)


@pytest.mark.parametrize("lattice_beam", [0, 0.5, 3, 1000])
@pytest.mark.parametrize("seed", range(8))
def test_the_lattice_is_the_arcs_within_its_beam(seed, lattice_beam):
    random = np.random.default_rng(seed)
    graph = random_graph(random, pdfs=5 + 5 * seed, epsilons=3 * seed)
    scores = random_scores(random, 25, 5 + 5 * seed)
    lattice = decode(graph, scores, lattice_beam=lattice_beam)
    assert_holds_the_arcs_within_the_beam(lattice, graph, scores, lattice_beam)


@pytest.mark.parametrize("seed", range(4))
def test_with_no_beams_the_lattice_has_every_path_once(seed):
    random = np.random.default_rng(seed)
    graph = random_graph(random, states=5, emitting=6, epsilons=3)
    lattice = decode(graph, random_scores(random, 3), lattice_beam=np.inf)
    expected = [path for path in language_of(graph, 3) if len(path[0]) == 3]
    assert sorted(language_of(lattice.graph, 3)) == sorted(expected)


@pytest.mark.parametrize("bad", [-np.inf, np.nan])
@pytest.mark.parametrize("seed", range(4))
def test_impossible_scores_are_left_out(bad, seed):
    random = np.random.default_rng(seed)
    graph, scores = random_graph(random), random_scores(random, 20)
    spoiled = random.random(scores.shape) < 0.15
    impossible = np.where(spoiled, -np.inf, scores)
    scores[spoiled] = bad
    assert_holds_the_arcs_within_the_beam(decode(graph, scores), graph, impossible, 3)
    narrow = decode(graph, scores, beam=6, max_active=5)
    assert_same_lattice(narrow, decode(graph, impossible, beam=6, max_active=5))
    scores[7] = bad
    assert decode(graph, scores) is None


def racing_chains(handicaps):
    """Paths that never meet, each of which starts that far behind."""
    rows = [(0, chain, 1, -behind) for chain, behind in enumerate(handicaps, 1)]
    for chain in range(1, len(handicaps) + 1):
        rows += [(chain, chain, 1, 0.0), (chain, 0, FINAL, 0.0)]
    return graph_of(*rows)


def survivors(handicaps, **limits):
    lattice = decode(racing_chains(handicaps), np.zeros((4, 1)), lattice_beam=np.inf, **limits)
    return sorted(-score for _, _, score in language_of(lattice.graph, 4))


HANDICAPS = np.random.default_rng(0).permutation(100) / 8


@pytest.mark.parametrize("max_active", [1, 2, 30, 99, 100])
@pytest.mark.parametrize("beam", [13, np.inf])
def test_max_active_keeps_the_best_states(max_active, beam):
    kept = survivors(HANDICAPS, beam=beam, max_active=max_active)
    assert 0.9 * max_active <= len(kept) <= max_active
    assert kept == sorted(HANDICAPS)[: len(kept)]


def test_max_active_tells_close_states_apart():
    kept = survivors(np.append(12.9, HANDICAPS / 1000), beam=13, max_active=50)
    assert 25 <= len(kept) <= 50


def test_max_active_holds_when_states_tie():
    assert 1 <= len(survivors(np.zeros(100), beam=13, max_active=10)) <= 10


@pytest.mark.parametrize("score", [-1e6, -1e10])
def test_a_frame_that_fits_no_pdf_does_not_end_the_search(score):
    scores = np.array([[0], [0], [score], [0]])
    assert decode(graph_of((0, 0, 1, 0.0), (0, 0, FINAL, 0.0)), scores, beam=13) is not None


def test_the_beam_drops_what_falls_behind():
    assert survivors(HANDICAPS, beam=2.06) == sorted(HANDICAPS)[:17]


def test_a_search_that_stops_short_gives_an_incomplete_lattice():
    rows = (0, 1, 1, -1.0), (0, 2, 2, -2.0), (0, 2, 1, -9.0), (1, 3, 1, 0.0), (3, 0, FINAL, -5.0)
    graph = graph_of(*rows)
    lattice = decode(graph, np.zeros((1, 2)))
    assert not lattice.complete
    assert sorted(language_of(lattice.graph, 1)) == [((1,), (1,), -1), ((2,), (2,), -2)]
    assert decode(graph, np.zeros((2, 2))).complete
    assert decode(graph, np.zeros((3, 2))) is None
    assert decode(Graph.empty(), np.zeros((3, 2))) is None


def test_a_final_state_is_preferred_however_far_behind():
    lattice = decode(
        graph_of((0, 1, 1, 0.0), (0, 2, 1, -9.0), (2, 0, FINAL, -1.0)), np.zeros((1, 1))
    )
    assert lattice.complete
    assert language_of(lattice.graph, 1) == [((1,), (2,), -10)]


@pytest.mark.parametrize(("label", "complete", "score"), [(0, True, -3), (1, False, 0)])
def test_an_utterance_may_have_no_frames(label, complete, score):
    lattice = decode(graph_of((0, 1, label, -1.0), (1, 0, FINAL, -2.0)), np.zeros((0, 1)))
    assert (lattice.complete, best_score(lattice)) == (complete, score)


def test_a_batch_equals_its_utterances_with_any_number_of_jobs():
    random = np.random.default_rng(0)
    graph, engine = random_graph(random), NativeEngine()
    matrices = [random_scores(random, frames) for frames in (30, 0, 1100, 1, 0, 0, 2100, 5, 60)]
    expected = [decode(graph, matrix, 6, 2, 8) for matrix in matrices]
    for jobs in (1, 2):
        with thread_budget(jobs):
            lattices = engine.decode(graph, batch_of(*matrices), DecodeOptions(SCALE, 6, 2, 8))
            for pair in zip(lattices, expected, strict=True):
                assert_same_lattice(*pair)


def test_an_engine_checks_a_known_graph_against_each_model():
    random = np.random.default_rng(0)
    graph, scores, engine = random_graph(random), random_scores(random, 9, 8), NativeEngine()
    exact, wider = (
        next(engine.decode(graph, batch_of(scores[:, :pdfs]), DecodeOptions())) for pdfs in (5, 8)
    )
    assert_same_lattice(exact, wider)
    with pytest.raises(AsrkitError, match="more pdfs"):
        list(engine.decode(graph, batch_of(scores[:, :4]), DecodeOptions()))


def test_an_unknown_engine_is_refused_by_name():
    with pytest.raises(AsrkitError, match="nativ"):
        choose_backend("nativ", torch.device("cpu"))
