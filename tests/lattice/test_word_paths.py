from dataclasses import replace

import numpy as np
import pytest

from asrkit.lattice.best_path import Weighting
from asrkit.lattice.word_paths import best_word_paths, n_best
from tests.lattice.samples import HEADER, WEIGHTING, every_path, path_score, sample_lattice


@pytest.mark.parametrize("states", [1, 2, 7])
@pytest.mark.parametrize("seed", range(3))
def test_each_weighting_gets_the_best_of_all_paths(seed, states):
    lattice = sample_lattice(seed, states)
    weightings = [Weighting(weight, penalty) for weight in (0.5, 7, 100) for penalty in (-2, 1.5)]
    for weighting, path in zip(weightings, best_word_paths(lattice, weightings), strict=True):
        best = max(every_path(lattice), key=lambda each: path_score(lattice, each, weighting))
        assert path.tolist() == best


@pytest.mark.parametrize("states", [1, 2, 7])
@pytest.mark.parametrize("seed", range(4))
def test_n_best_gives_the_best_path_of_each_sentence_in_order(seed, states):
    lattice, sentences = sample_lattice(seed, states), {}
    for path in sorted(every_path(lattice), key=lambda each: -path_score(lattice, each)):
        sentences.setdefault(tuple(HEADER.spell(lattice.words[path])), path)
    labels = lattice.words * HEADER.is_spoken[lattice.words]
    for n in 0, 1, 5, 10**12:
        found = [path.tolist() for path in n_best(lattice, WEIGHTING, n, labels)]
        assert found == list(sentences.values())[:n]


def test_ties_do_not_make_n_best_search_every_path():
    lattice = sample_lattice(0, 400)
    zeros = np.zeros(lattice.num_arcs, np.float32)
    lattice = replace(lattice, acoustic_scores=zeros, lexical_scores=zeros, lm_scores=zeros)
    sentences = [lattice.words[path] for path in n_best(lattice, Weighting(1, 0), 300)]
    assert len({tuple(words[words > 0]) for words in sentences}) == 300
