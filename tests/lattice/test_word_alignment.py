from dataclasses import replace

import numpy as np
import pytest

from asrkit.errors import AsrkitError
from asrkit.graph.graph import FINAL, Arcs, Graph
from asrkit.lattice.best_path import Weighting, best_paths
from asrkit.lattice.lattice import NO_PRONUNCIATION, Lattice
from asrkit.lattice.words import segments
from asrkit.search.native import NativeEngine
from tests.oracles.lattices import random_lattice
from tests.oracles.systems import CONTEXTS, Hmms, word_ids
from tests.oracles.word_lattices import (
    LANGUAGE,
    LM_WEIGHT,
    System,
    assert_is_determinized,
    assert_well_formed,
    determinize,
    readings,
    system,
)

ENGINE = NativeEngine()
SYSTEMS = [(*context, (1, 1)) for context in CONTEXTS] + [
    (3, 1, (2, 3)),
    (3, 1, "irregular"),
    (3, 1, "branching"),
]


@pytest.mark.parametrize("settings", SYSTEMS, ids=str)
def test_a_decoding_is_cut_into_words_and_determinized(settings):
    chosen = system(*settings)
    for seed, beam in enumerate([2.0, 3.0, 0.0]):
        lattice, _ = chosen.decode(ENGINE, seed, frames=9, lattice_beam=3.0)
        result = chosen.aligner(lattice, LM_WEIGHT, beam)
        assert_is_determinized(result, lattice, beam)
        chosen.assert_words_are_aligned(result, beam)


def test_each_pronunciation_has_its_own_chance_of_a_pause():
    chances = np.linspace(0.1, 0.9, len(LANGUAGE.lexicon.pronunciations))
    chosen = System(3, 1, (1, 1), replace(LANGUAGE, pause_probabilities=chances))
    lattice, _ = chosen.decode(ENGINE, 0, frames=14, lattice_beam=4.0)
    chosen.assert_words_are_aligned(chosen.aligner(lattice, LM_WEIGHT, 4.0), 4.0)


@pytest.mark.parametrize("seed", range(6))
def test_without_transition_ids_the_labels_are_the_cuts(seed):
    lattice = random_lattice(np.random.default_rng(seed))
    lattice.graph.transition_ids[:] = 0
    result = system().aligner(lattice, LM_WEIGHT, 5.0)
    assert_is_determinized(result, lattice, 5.0)
    assert not len(result.alignment) and not result.lexical_scores.any()
    [path] = best_paths(lattice, [Weighting(LM_WEIGHT, 0)])
    best = determinize(result, LM_WEIGHT, 0.0)
    assert best.frames[best.sources[best.words > 0]].tolist() == path.word_frames.tolist()


def one_path(label_frames, frames=6):
    """ "to a two" and a pause, a frame for each phone, with the words' labels at those frames."""
    phones = [id for word in ("zx", "y", "zy") for id in LANGUAGE.phones.encode(word)]
    phones.append(LANGUAGE.phones.optional_silence)
    hmms = Hmms(system().transitions)
    ids = hmms.alignment(phones, [(position, 0, 1, 0) for position in range(6)])[:frames]
    labels = zip(label_frames, word_ids(LANGUAGE, "to a two"), strict=False)
    rows = [(frame, 0, word, 0) for frame, word in labels]
    rows = sorted(rows + [(frame, 1, 0, id) for frame, id in enumerate(ids)], key=lambda r: r[:2])
    times, labels, words, ids = np.array([*rows, (frames, FINAL, 0, 0)]).T
    states = np.arange(len(times))
    graph = Graph.build(Arcs(states, states + 1, labels, -1.0, words, ids))
    return Lattice(graph, -(labels > 0).astype(np.float32), np.append(times, frames), frames == 6)


@pytest.mark.parametrize(
    ("label_frames", "frames", "expected"),
    [
        ((0, 0, 0), 6, [("to", 0, 2, 0), ("a", 2, 1, 1), ("two", 3, 2, 1)]),
        ((2, 3, 6), 6, [("to", 0, 2, 0), ("a", 2, 1, 1), ("two", 3, 2, 1)]),
        ((0, 0, 0), 1, [("to", 0, 1, -1), ("a", 1, 0, -1), ("two", 1, 0, -1)]),
        ((0, 1), 4, [("to", 0, 2, 0), ("a", 2, 1, 1), ("", 3, 0, -1)]),
        ((3, 4, 5), 6, [("to", 3, 1, -1), ("a", 4, 1, -1), ("two", 5, 0, -1)]),
    ],
    ids=["early", "late", "named but not begun", "begun but not named", "too late"],
)
def test_labels_are_matched_with_words_in_order(label_frames, frames, expected):
    lattice = one_path(label_frames, frames)
    result = system().aligner(lattice, LM_WEIGHT, 1.0)
    assert_is_determinized(result, lattice, 1.0)
    spellings = np.array(["", *LANGUAGE.lexicon.words])[result.words]
    rows = zip(spellings, result.frames, result.word_frames, result.pronunciations, strict=False)
    assert list(rows) == [("", 0, 0, NO_PRONUNCIATION), *expected]
    assert result.complete == lattice.complete


def test_a_long_and_dense_lattice_gets_a_narrower_beam(monkeypatch):
    lattice, _ = system(1, 0).decode(ENGINE, 0, frames=300, lattice_beam=8.0)
    monkeypatch.setattr(segments, "MAX_TRAILS", 0)
    monkeypatch.setattr("asrkit.lattice.words.determinize.MAX_LINKS", 0)
    result = system(1, 0).aligner(lattice, LM_WEIGHT, np.inf)
    assert_well_formed(result)
    [path] = best_paths(lattice, [Weighting(LM_WEIGHT, 0)])
    assert dict(readings(determinize(result, LM_WEIGHT, 0.0)))[tuple(path.words)]


@pytest.mark.parametrize("column", ["words", "transition_ids"])
def test_a_lattice_of_another_model_is_refused(column):
    lattice = one_path((0, 2, 3))
    getattr(lattice.graph, column)[1] = 10**6
    with pytest.raises(AsrkitError, match="the model lacks"):
        system().aligner(lattice, LM_WEIGHT, 1.0)
