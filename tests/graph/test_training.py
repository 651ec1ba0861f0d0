import numpy as np
import pytest

from asrkit.graph.graph import EPSILON, FINAL
from asrkit.graph.training import training_graphs, with_transitions
from tests.oracles.paths import assert_same_language, language_of
from tests.oracles.systems import (
    CONTEXTS,
    Hmms,
    random_transitions,
    small_language,
    spoken_forms,
    word_ids,
)

LANGUAGE = small_language()
TEXTS = ["two a", "", "a", "eh a eh", "", "tool", "<pause> to"]
TRANSCRIPTS = [word_ids(LANGUAGE, text) for text in TEXTS]


def assert_equal_to_enumeration(transitions, frames):
    """A path needs a frame, so an empty transcript is a pause."""
    hmms, graphs = Hmms(transitions), training_graphs(TRANSCRIPTS, LANGUAGE, transitions)
    for words, graph in zip(TRANSCRIPTS, graphs, strict=True):
        expected = [
            (hmms.alignment(phones, visits), tuple(words), score + hmms.score(phones, visits, 0.3))
            for phones, score in spoken_forms(LANGUAGE, words)
            for visits in hmms.all_visits(phones, frames)
            if phones
        ]
        scored = with_transitions(graph, transitions.scores(0.3))
        assert_same_language(language_of(scored, frames, graph.transition_ids), expected)


@pytest.mark.parametrize(("width", "centre"), CONTEXTS)
def test_every_pronunciation_and_pause_is_there_in_its_context(width, centre):
    random = np.random.default_rng(10 * width + centre)
    transitions = random_transitions(random, LANGUAGE.phones, width, centre, (1, 1))
    assert_equal_to_enumeration(transitions, frames=7)


@pytest.mark.parametrize(
    ("shape", "frames"), [((2, 3), 9), ((1, 5), 7), ("irregular", 8), ("branching", 5)]
)
def test_every_path_through_the_hmms_is_there(shape, frames):
    transitions = random_transitions(np.random.default_rng(0), LANGUAGE.phones, shape=shape)
    assert_equal_to_enumeration(transitions, frames)


@pytest.mark.parametrize(("width", "centre"), [(1, 0), (3, 1), (5, 1)])
def test_graphs_are_trim_sorted_and_free_of_epsilons(width, centre):
    model = random_transitions(np.random.default_rng(0), LANGUAGE.phones, width, centre, (3, 5))
    for graph in training_graphs(TRANSCRIPTS, LANGUAGE, model):
        last, inner = graph.num_states - 1, graph.labels != FINAL
        assert EPSILON not in graph.labels
        assert (graph.labels == model.pdfs[graph.transition_ids] + 1)[inner].all()
        np.testing.assert_array_equal(graph.destinations != last, inner)
        onward = graph.sources != graph.destinations
        assert set(graph.sources[onward]) == set(range(last))
        assert set(graph.destinations[onward]) == set(range(1, last + 1))
        keys = graph.arcs[:, [0, 2]].tolist()
        assert keys == sorted(keys)


@pytest.mark.parametrize(("width", "centre"), [(1, 0), (3, 1), (5, 4)])
def test_a_batch_equals_its_graphs_built_one_by_one(width, centre):
    model = random_transitions(np.random.default_rng(0), LANGUAGE.phones, width, centre)
    batch = training_graphs(TRANSCRIPTS, LANGUAGE, model)
    for words, graph in zip(TRANSCRIPTS, batch, strict=True):
        (alone,) = training_graphs([words], LANGUAGE, model)
        assert (alone.num_states, alone.num_arcs) == (graph.num_states, graph.num_arcs)
        assert_same_language(*(language_of(g, 9, g.transition_ids) for g in (alone, graph)))
    assert training_graphs([], LANGUAGE, model) == []
