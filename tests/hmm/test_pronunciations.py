import math
from dataclasses import replace

import numpy as np
import pytest

from asrkit.graph.lexicon import lexicon_graph
from asrkit.graph.training import training_graphs
from asrkit.hmm.pronunciations import count_pronunciations, estimate_pronunciations
from asrkit.lang.language import Language
from tests.oracles.paths import language_of
from tests.oracles.systems import Hmms, random_transitions, small_language, word_ids


@pytest.mark.parametrize("seed", range(5))
def test_counts_are_of_what_was_said(seed):
    random, language = np.random.default_rng(seed), small_language()
    transitions, entries = (
        random_transitions(random, language.phones),
        language.lexicon.pronunciations,
    )
    hmms, pause = Hmms(transitions), [language.phones.optional_silence]
    expected, alignments, transcripts = np.zeros((len(entries), 2), int), [], []
    for _ in range(20):
        rows, phones = random.integers(len(entries), size=random.integers(1, 5)), []
        phones += pause * random.integers(2)
        for row, paused in zip(rows, random.integers(2, size=len(rows)), strict=True):
            phones += language.phones.encode(entries[row].phones) + pause * paused
            expected[row, paused] += 1
        alignments.append(hmms.alignment(phones, hmms.random_visits(random, phones)))
        alignments += [[0] * 4] * random.integers(2)  # an utterance that could not be aligned
        transcripts.append(language.table.words[rows])
    batch = np.concatenate(alignments), np.array([len(each) for each in alignments]), transcripts
    np.testing.assert_array_equal(count_pronunciations(language, transitions, *batch), expected)


def test_estimates_follow_the_counts_and_fall_back_on_the_priors():
    language = small_language([("a", "x", 1), ("a", "y", 1), ("b", "x", 1), ("b", "y", 0.5)], 0.5)
    counts = np.array([[1, 0], [2, 5], [0, 0], [0, 0]])
    estimated = estimate_pronunciations(language, counts, prior=1, pause_prior=2)
    assert [entry.probability for entry in estimated.lexicon.pronunciations] == [0.25, 1, 1, 0.5]
    overall = 5.5 / 9
    expected = [2 * overall / 3, (5 + 2 * overall) / 9, overall, overall]
    np.testing.assert_allclose(estimated.pause_probabilities, expected, atol=1e-5)
    stored = Language.from_json(estimated.to_json())
    np.testing.assert_equal(stored.table, estimated.table)


@pytest.mark.parametrize("pauses", [[0.5], [0.5, 1.0], [0.5, math.nan]])
def test_stored_pauses_are_checked(pauses):
    fields = small_language([("a", "x", 1), ("b", "y", 1)]).to_json()
    with pytest.raises(ValueError, match="pause probability"):
        Language.from_json({**fields, "pause_probabilities": pauses})


def test_both_kinds_of_graph_give_each_word_its_own_pauses():
    language = small_language([("a", "x", 1), ("b", "y", 1)], 0.4)
    language, words = replace(language, pause_probabilities=np.array([0.1, 0.7])), "a b"
    ids = word_ids(language, words)
    expected = sorted(
        math.log(s * a * b) for s in (0.4, 0.6) for a in (0.1, 0.9) for b in (0.3, 0.7)
    )
    transitions = random_transitions(np.random.default_rng(0), language.phones, shape=(1, 1))
    [training] = training_graphs([ids], language, transitions)
    for graph in training, lexicon_graph(language):
        scores = {round(s, 4) for _, said, s in language_of(graph, 5) if said == tuple(ids)}
        np.testing.assert_allclose(sorted(scores), expected, atol=1e-3)
