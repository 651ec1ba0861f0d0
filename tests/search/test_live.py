import numpy as np
import pytest
import torch

from asrkit.seam import MatrixScores
from asrkit.search.engine import DecodeOptions
from asrkit.search.native import NativeEngine
from asrkit.search.trellis import Trellis
from tests.oracles.paths import assert_same_lattice, random_graph, random_scores

FRAMES, WIDE = 40, DecodeOptions(0.3, 1000.0, 4.0, 10_000)


def opened(seed):
    random = np.random.default_rng(seed)
    graph, matrix = random_graph(random, 20, 5, 50, 25), random_scores(random, FRAMES)
    search = NativeEngine().start(graph, 5, WIDE, Trellis.allocate(graph.num_states, 64))
    return graph, MatrixScores(torch.from_numpy(matrix), np.array([FRAMES])), search


def viterbi(graph, matrix):
    """The best score of each state after the frames, with no pruning."""

    def along(before, after, chosen, extra):
        scores = before[graph.sources] + graph.scores + extra
        np.maximum.at(after, graph.destinations[chosen], scores[chosen])
        return after

    def closed(best):
        for _ in range(graph.num_states):
            along(best, best, graph.labels == 0, 0)
        return best

    best = closed(np.where(np.arange(graph.num_states) == 0, 0.0, -np.inf))
    for row in WIDE.acoustic_scale * matrix:
        nothing = np.full_like(best, -np.inf)
        best = closed(along(best, nothing, graph.labels > 0, row[graph.labels - 1]))
    return best, along(best, np.full_like(best, -np.inf), graph.labels < 0, 0)[-1]


@pytest.mark.parametrize("seed", range(4))
def test_the_leader_is_the_best_path_so_far_and_looking_changes_nothing(seed):
    graph, scores, search = opened(seed)
    done = 0
    while done < FRAMES:
        taken = search.advance_within(scores, range(done, FRAMES), most_tokens=100)
        assert 0 < taken < FRAMES
        done += taken
        (path, cost), (best, ended) = search.leader(), viterbi(graph, scores.matrix.numpy()[:done])
        assert len(path.alignment) == done
        total = path.graph_score + WIDE.acoustic_scale * path.acoustic_score
        np.testing.assert_allclose([total, cost], [best.max(), best.max() - ended], atol=1e-3)
    assert_same_lattice(search.lattice(), next(NativeEngine().decode(graph, scores, WIDE)))


@pytest.mark.parametrize("seed", range(4))
def test_narrowing_shrinks_the_lattice_and_keeps_the_best_path(seed):
    graph, scores, search = opened(seed)
    search.advance_within(scores, range(FRAMES))
    best, whole = search.best_path(), next(NativeEngine().decode(graph, scores, WIDE))
    search.narrow(whole.graph.num_arcs // 2)
    np.testing.assert_equal(search.best_path(), best)
    assert search.lattice().graph.num_arcs < 0.6 * whole.graph.num_arcs


def test_short_steps_need_no_more_memory_than_long_ones():
    graph, _, _ = opened(0)
    matrix = torch.from_numpy(random_scores(np.random.default_rng(0), 1000))
    scores, options = MatrixScores(matrix, np.array([1000])), WIDE._replace(lattice_beam=0.0)
    search = NativeEngine().start(graph, 5, options, Trellis.allocate(graph.num_states, 6000))
    for frame in range(1000):
        search.advance_within(scores, range(frame, frame + 1))
    assert len(search.leader().path.alignment) == 1000 and len(search.trellis.links) == 6000
