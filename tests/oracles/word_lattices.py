"""Word lattices to test on, and what they hold, found by listing every path."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pytest

from asrkit.graph.decoding import decoding_graph
from asrkit.lattice.bounded import ScoredDag, combined_scores
from asrkit.lattice.lattice import WordLattice
from asrkit.lattice.words.alignment import WordAligner
from asrkit.lattice.words.determinize import one_path_each
from asrkit.search.engine import DecodeOptions
from tests.graph.test_decoding import LANGUAGE, grammar_of, lm_score, random_ngrams
from tests.oracles.paths import all_paths, batch_of, positive
from tests.oracles.systems import random_transitions

LM_WEIGHT, LOOP_SCALE = 2.0, 0.3


class Reading(NamedTuple):
    score: float
    graph_score: float
    alignment: tuple


def word_paths(lattice):
    leaving = [range(*lattice.arc_offsets[s : s + 2]) for s in range(lattice.num_states)]
    to_end = {lattice.num_states - 1: [[]]}
    for state in reversed(range(lattice.num_states - 1)):
        to_end[state] = [[a, *on] for a in leaving[state] for on in to_end[lattice.destinations[a]]]
    return [np.array(path, int) for path in to_end[0]]


def alignment_of(lattice, arcs):
    offsets = lattice.alignment_offsets
    return tuple(i for a in arcs for i in lattice.alignment[offsets[a] : offsets[a + 1]].tolist())


def readings(lattice, lm_weight=LM_WEIGHT):
    """(words, Reading) for every path of either kind of lattice."""
    if isinstance(lattice, WordLattice):
        words, graph = lattice.words, lattice.graph_scores
        paths = [(arcs, alignment_of(lattice, arcs)) for arcs in word_paths(lattice)]
    else:
        words, graph, ids = lattice.graph.words, lattice.graph.scores, lattice.graph.transition_ids
        paths = [(arcs, positive(ids[arcs])) for arcs in all_paths(lattice.graph)]
    scores = graph + lattice.acoustic_scores.astype(float) / lm_weight
    return [
        (positive(words[arcs]), Reading(scores[arcs].sum(), graph[arcs].sum(), alignment))
        for arcs, alignment in paths
    ]


def assert_well_formed(lattice):
    last = lattice.num_states - 1
    assert (np.diff(lattice.sources) >= 0).all()
    assert (lattice.destinations > lattice.sources).all()
    assert set(lattice.sources.tolist()) == set(range(last))
    assert set(lattice.destinations.tolist()) == set(range(1, last + 1))
    spans = lattice.frames[lattice.destinations] - lattice.frames[lattice.sources]
    assert ((lattice.word_frames >= 0) & (lattice.word_frames <= spans)).all()
    assert len(lattice.alignment) in (0, spans.sum())
    for name, column in vars(lattice).items():
        if name in WordLattice.__annotations__ and name != "complete":
            assert column.dtype == (np.float32 if "scores" in name else np.int32), name


def assert_is_determinized(result, original, beam):
    assert_well_formed(result)
    found, everything = readings(result), readings(original)
    kept, best = dict(found), dict(sorted(everything, key=lambda item: item[1].score))
    assert len(kept) == len(found)
    assert set(kept) <= set(best)
    cutoff = max(reading.score for reading in best.values()) - beam
    for words, reading in best.items():
        if reading.score >= cutoff:
            assert kept[words].score == pytest.approx(reading.score, abs=5e-3)
    scores = {}
    for words, reading in everything:
        scores.setdefault((words, reading.alignment), []).append(reading[:2])
    for words, reading in found:
        assert np.abs(np.array(scores[words, reading.alignment]) - reading[:2]).max(1).min() < 1e-3
    used = [
        arcs for arcs, (_, r) in zip(word_paths(result), found, strict=True) if r[0] > cutoff - 0.01
    ]
    assert set(np.concatenate(used).tolist()) == set(range(result.num_arcs))


class System:
    """A random bigram and tree for the small language, and their decoding graph."""

    def __init__(self, width, centre, shape, language=LANGUAGE):
        random, self.language = np.random.default_rng(10 * width + centre), language
        self.transitions = random_transitions(random, language.phones, width, centre, shape)
        self.ngrams = random_ngrams(random, 2)
        grammar = grammar_of(self.ngrams)
        self.graph = decoding_graph(grammar, language, self.transitions, LOOP_SCALE).graph
        self.aligner = WordAligner(language, self.transitions, LOOP_SCALE)

    def decode(self, engine, seed, frames, lattice_beam):
        """The lattice of random scores, and those scores."""
        matrix = np.random.default_rng(seed).normal(-20, 4, (frames, self.transitions.num_pdfs))
        options = DecodeOptions(1 / LM_WEIGHT, 1e3, lattice_beam, 10**6)
        return next(engine.decode(self.graph, batch_of(matrix), options)), matrix

    def assert_words_are_aligned(self, lattice, beam):
        """Each arc spells its word, and the best paths have their sentences' scores in G."""
        model, table = self.transitions, self.language.table
        for arc, word in enumerate(lattice.words):
            ids = np.array(alignment_of(lattice, [arc]), int)
            spoken, pause = np.split(model.phones[ids], [lattice.word_frames[arc]])
            entered = ~model.is_loop[ids] & model.is_entry[ids]
            assert (pause == self.language.phones.optional_silence).all()
            assert (word == 0) == (lattice.sources[arc] == 0)
            if word:
                row = table.word_offsets[word] + lattice.pronunciations[arc]
                expected = table.phones[table.phone_offsets[row] : table.phone_offsets[row + 1]]
                assert spoken[entered[: len(spoken)]].tolist() == expected.tolist()
        found = readings(lattice)
        cutoff = max(reading.score for _, reading in found) - beam
        for arcs, (words, reading) in zip(word_paths(lattice), found, strict=True):
            if reading.score > cutoff:
                sentence = [self.language.lexicon.words[word - 1] for word in words]
                expected = lm_score(self.ngrams, ("<s>",), [*sentence, "</s>"])
                assert lattice.lm_scores[arcs].sum() == pytest.approx(expected, abs=0.02)


@cache
def system(width=3, centre=1, shape=(1, 1)):
    return System(width, centre, shape)


def path_posteriors(lattice, weighting, scale=1.0):
    """(arcs, probability) for every path."""
    scores = [r.score - weighting.word_penalty * len(w) for w, r in readings(lattice, weighting[0])]
    scores = scale * np.array(scores)
    return list(zip(word_paths(lattice), np.exp(scores - np.logaddexp.reduce(scores)), strict=True))


def determinize(lattice, lm_weight, beam):
    """The aligner's second step, on a lattice that is of words already."""
    scores = combined_scores(lattice.graph_scores, lattice.acoustic_scores, lm_weight)
    arcs = ScoredDag.build(lattice.arc_offsets, lattice.destinations, scores)
    return one_path_each(arcs, lattice.words, beam).apply(lattice)
