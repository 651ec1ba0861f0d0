from dataclasses import replace

import numpy as np
import pytest

from asrkit.sequence.thinning import thin_alignments
from tests.oracles.criteria import SCALE, small_lattice
from tests.oracles.paths import all_paths, positive

FRAMES = 5


def with_words(random, share):
    lattice = small_lattice(random, FRAMES)
    count = lattice.graph.num_arcs
    words = (random.integers(1, 3, count) * (random.random(count) < share)).astype(np.int32)
    scores = random.normal(0, 3, count).astype(np.float32) * (lattice.graph.labels > 0)
    return replace(lattice, graph=replace(lattice.graph, words=words), acoustic_scores=scores)


def paths_of(lattice):
    """Each as its score, words and alignment, the best first."""
    graph, scores = lattice.graph, lattice.graph.scores + SCALE * lattice.acoustic_scores
    found = (
        (scores[arcs].sum(), positive(graph.words[arcs]), positive(graph.transition_ids[arcs]))
        for arcs in all_paths(graph)
    )
    return sorted(((score, tuple(words), tuple(ids)) for score, words, ids in found), reverse=True)


@pytest.mark.parametrize("seed", range(20))
def test_the_best_path_and_the_reference_stay_and_nothing_is_added(seed):
    random = np.random.default_rng(seed)
    before = paths_of(lattice := with_words(random, 0.2))
    reference = before[random.integers(len(before))]
    thinned = thin_alignments(lattice, SCALE, np.array(reference[2]))
    after, graph = paths_of(thinned), thinned.graph
    assert after[0] == before[0] and reference in after and set(after) <= set(before)
    assert {arc for path in all_paths(graph) for arc in path} == set(range(graph.num_arcs))
    steps = thinned.frames[graph.destinations] - thinned.frames[graph.sources]
    assert np.array_equal(steps, graph.labels > 0)


@pytest.mark.parametrize("seed", range(5))
def test_one_word_sequence_keeps_one_alignment(seed):
    lattice = with_words(np.random.default_rng(seed), 0)
    assert paths_of(thin_alignments(lattice, SCALE, np.full(FRAMES, -1))) == paths_of(lattice)[:1]


def test_paths_of_different_words_all_stay():
    lattice = with_words(np.random.default_rng(0), 0)
    words = 1 + np.arange(lattice.graph.num_arcs, dtype=np.int32)
    lattice = replace(lattice, graph=replace(lattice.graph, words=words))
    assert paths_of(thin_alignments(lattice, SCALE, np.full(FRAMES, -1))) == paths_of(lattice)
