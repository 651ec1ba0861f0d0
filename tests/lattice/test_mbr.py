from dataclasses import replace

import numpy as np
import pytest

from asrkit.lattice.best_path import Weighting
from asrkit.lattice.lattice import WordLattice
from asrkit.lattice.mbr import minimum_bayes_risk
from tests.lattice.samples import WEIGHTING, sample_lattice
from tests.oracles.paths import positive
from tests.oracles.word_lattices import path_posteriors

PLAIN = Weighting(1.0, 0.0)


def distance(first, second):
    row = list(range(len(second) + 1))
    for index, word in enumerate(first, 1):
        above, row = row, [index]
        for column, other in enumerate(second):
            row.append(min(above[column] + (word != other), above[column + 1] + 1, row[-1] + 1))
    return row[-1]


def lattice_of(frames, *rows):
    """From (source, destination, word, probability) rows. A word has a pause of two frames."""
    *columns, probabilities = np.array(sorted(rows)).T
    (sources, destinations, words), frames = np.array(columns, np.int32), np.array(frames, np.int32)
    spoken, zeros = frames[destinations] - frames[sources] - 2, np.zeros(len(rows), np.float32)
    scores = zeros, zeros, np.log(probabilities).astype(np.float32)
    return WordLattice(sources, destinations, words, 0 * words, spoken, *scores, words[:0], frames)


def assert_is_consistent(network):
    bins = np.repeat(np.arange(len(network.bin_offsets) - 1), np.diff(network.bin_offsets))
    np.testing.assert_allclose(np.bincount(bins, network.posteriors), 1.0)
    assert (np.diff(network.posteriors)[np.diff(bins) == 0] <= 0).all()
    for word, confidence, own in zip(network.words, network.confidences, network.bins, strict=True):
        votes = network.posteriors[(bins == own) & (network.alternatives == word)]
        assert votes.sum() == pytest.approx(confidence)
    assert (np.diff(np.column_stack([network.starts, network.ends]).ravel()) >= 0).all()


def test_the_safest_sentence_need_not_be_a_path():
    sentences = [((1, 4, 3), 0.4), ((1, 2, 5), 0.3), ((6, 2, 3), 0.3)]
    rows = []
    for index, ((first, second, third), chance) in enumerate(sentences, 1):
        rows += [(0, index, first, chance), (index, index + 3, second, 1), (index + 3, 7, third, 1)]
    lattice = lattice_of([0, 10, 10, 10, 20, 22, 24, 30], *rows)
    network = minimum_bayes_risk(lattice, PLAIN)
    assert network.words.tolist() == [1, 2, 3]
    assert network.alternatives.tolist() == [1, 6, 2, 4, 3, 5]
    np.testing.assert_allclose(network.confidences, [0.7, 0.6, 0.7], atol=1e-6)
    assert (network.starts.tolist(), network.ends.tolist()) == ([0, 10, 22], [8, 21, 28])
    assert network.expected_errors == pytest.approx(1.0, abs=1e-4)
    assert minimum_bayes_risk(lattice, PLAIN, fillers={2}).words.tolist() == [1, 3]
    assert minimum_bayes_risk(lattice, PLAIN, scale=50.0).words.tolist() == [1, 4, 3]


@pytest.mark.parametrize("seed", range(12))
def test_expected_errors_bound_the_true_ones_and_only_fall(seed):
    lattice = sample_lattice(seed)
    paths = path_posteriors(lattice, WEIGHTING)
    best = max(paths, key=lambda item: item[1])[0]
    free, fixed = (minimum_bayes_risk(lattice, WEIGHTING, path) for path in (None, best))
    assert tuple(fixed.words) == positive(lattice.words[best])
    assert (
        fixed.starts.tolist()
        == lattice.frames[lattice.sources[best[lattice.words[best] > 0]]].tolist()
    )
    assert free.expected_errors <= fixed.expected_errors + 1e-4
    assert (free.posteriors[free.bin_offsets[free.bins]] <= free.confidences + 1e-6).all()
    for network in free, fixed:
        assert_is_consistent(network)
        risk = sum(p * distance(positive(lattice.words[arcs]), network.words) for arcs, p in paths)
        assert risk - 1e-4 <= network.expected_errors <= risk + 0.5


@pytest.mark.parametrize("rivals", [2, 60])
def test_a_long_row_of_choices_is_its_own_confusion_network(rivals):
    chances = np.random.default_rng(0).dirichlet(np.ones(rivals), 80)
    rows = [(at, at + 1, 100 * at + i + 1, p) for (at, i), p in np.ndenumerate(chances)]
    network = minimum_bayes_risk(lattice_of(10 * np.arange(81), *rows), PLAIN)
    np.testing.assert_array_equal(network.words % 100, chances.argmax(1) + 1)
    np.testing.assert_allclose(network.posteriors, -np.sort(-chances).ravel(), atol=1e-5)


def test_comparing_only_what_is_near_in_time_changes_little(monkeypatch):
    lattice = sample_lattice(0, states=120)
    lattice = replace(lattice, words=np.arange(lattice.num_arcs, dtype=np.int32) % 40)
    timeless = replace(lattice, frames=0 * lattice.frames, word_frames=0 * lattice.word_frames)
    assert_is_consistent(minimum_bayes_risk(timeless, WEIGHTING))
    near = minimum_bayes_risk(lattice, WEIGHTING)
    monkeypatch.setattr("asrkit.lattice.mbr._REACH", 1000)
    anywhere = minimum_bayes_risk(lattice, WEIGHTING)
    assert_is_consistent(near)
    np.testing.assert_array_equal(near.words, anywhere.words)
    assert near.expected_errors == pytest.approx(anywhere.expected_errors, rel=0.01)


@pytest.mark.parametrize("states", [1, 2, 5])
def test_a_lattice_without_words_gives_none(states):
    network = minimum_bayes_risk(sample_lattice(0, states), WEIGHTING, fillers=range(5))
    assert network.bin_offsets.tolist() == [0]
    assert len(network.words) == network.expected_errors == 0
