"""The graphs that asrkit builds directly, beside those of OpenFst's general algorithms."""

from dataclasses import replace

import numpy as np
import pytest

from asrkit.errors import AsrkitError
from asrkit.graph import determinization
from asrkit.graph.decoding import decoding_graph
from asrkit.graph.grammar import backoff_label
from asrkit.graph.graph import FINAL, Arcs, Graph
from asrkit.graph.minimization import minimize
from asrkit.graph.numbering import renumber
from asrkit.graph.spelling import compose_lexicon
from tests.graph.test_decoding import (
    LANGUAGE,
    best_reading,
    grammar_of,
    random_ngrams,
    stochastic_system,
)
from tests.oracles import openfst_route
from tests.oracles.paths import (
    arcs_by_state,
    assert_same_graph,
    assert_same_language,
    language_of,
    random_graph,
)
from tests.oracles.systems import random_transitions, small_language, word_ids


def random_alignment(random, graph, frames=25):
    """The transition ids of a random path that stops as soon as it can after that many frames."""
    leaving, state, ids = arcs_by_state(graph), 0, []
    while len(ids) < frames or leaving[state][0][2] != FINAL:
        onward = [arc for arc in leaving[state] if arc[2] != FINAL and arc[1] != state]
        if not onward:
            break
        arc, state, label, _ = onward[random.integers(len(onward))]
        ids += [graph.transition_ids[arc]] * (label > 0)
    return ids


def assert_equivalent(random, grammar, language, transitions):
    """Returns both graphs."""
    ours = decoding_graph(grammar, language, transitions, 0.3).graph
    theirs = openfst_route.reference_graph(grammar, language, transitions, 0.3)
    for graph in (ours, theirs) * 3:
        alignment = random_alignment(random, graph)
        (score, words), expected = best_reading(ours, alignment), best_reading(theirs, alignment)
        assert (words, score) == (expected[1], pytest.approx(expected[0], abs=0.02))
    return ours, theirs


def with_random_pauses(random, language):
    chances = random.uniform(0.05, 0.95, len(language.lexicon.pronunciations))
    return replace(language, pause_probabilities=chances)


@pytest.mark.parametrize("pauses", ["alike", "estimated"])
@pytest.mark.parametrize(
    ("order", "context"),
    [(1, (3, 1)), (3, (1, 0)), (3, (3, 1)), (2, (2, 1, "irregular")), (2, (3, 0))],
)
def test_paths_score_alike_in_a_graph_that_is_no_larger(order, context, pauses):
    random = np.random.default_rng(order)
    language = LANGUAGE if pauses == "alike" else with_random_pauses(random, LANGUAGE)
    transitions = random_transitions(random, language.phones, *context)
    grammar = grammar_of(random_ngrams(random, order))
    ours, theirs = assert_equivalent(random, grammar, language, transitions)
    # Not copying a state for each chance of a pause pays only where it has many arcs.
    assert ours.num_arcs <= theirs.num_arcs * (1 if pauses == "alike" else 1.15)
    assert_same_graph(decoding_graph(grammar, language, transitions, 0.3).graph, ours)


def test_the_result_does_not_depend_on_the_room_that_it_starts_with(monkeypatch):
    system = stochastic_system()
    roomy = decoding_graph(*system, 0.3).graph
    monkeypatch.setattr(determinization, "_FIRST_ROOM", 1)
    assert_same_graph(decoding_graph(*system, 0.3).graph, roomy)


def test_a_wrong_pause_probability_would_be_noticed(monkeypatch):
    random, build = np.random.default_rng(0), openfst_route.lexicon_graph
    other = with_random_pauses(random, LANGUAGE)
    monkeypatch.setattr(openfst_route, "lexicon_graph", lambda _: build(other))
    system = LANGUAGE, random_transitions(random, LANGUAGE.phones)
    with pytest.raises(AssertionError):
        assert_equivalent(random, grammar_of(random_ngrams(random, 2)), *system)


def acceptor(sources, destinations, labels, scores, finals):
    labels = np.asarray(labels)
    words = labels * (labels != backoff_label(LANGUAGE.lexicon))
    arcs = Arcs(np.asarray(sources), np.asarray(destinations), labels, np.asarray(scores), words)
    return Graph.build(arcs, Arcs(np.asarray(finals), 0, FINAL, -0.5))


@pytest.mark.parametrize("seed", range(8))
def test_an_ambiguous_grammar_with_dead_ends_has_its_paths_summed(seed):
    random = np.random.default_rng(seed)
    sources = np.append(np.arange(3), random.integers(3, size=9))
    choices = [*word_ids(LANGUAGE, "a eh to two"), backoff_label(LANGUAGE.lexicon)]
    destinations = np.append([1, 2, 3], sources[3:] + random.integers(1, 4, 9))
    grammar = acceptor(
        sources, destinations, random.choice(choices, 12), -random.random(12), [2, 3]
    )
    transitions = random_transitions(random, LANGUAGE.phones, shape=(1, 1))
    assert_equivalent(random, grammar, LANGUAGE, transitions)


def test_a_grammar_that_cannot_be_determinized_is_refused():
    a, to, tool = word_ids(LANGUAGE, "a to tool")
    labels, scores = [a, a, a, a, to, tool], [0, 0, -0.01, -0.02, 0, 0]
    grammar = acceptor([0, 0, 1, 2, 1, 2], [1, 2, 1, 2, 3, 3], labels, scores, [3])
    with pytest.raises(AsrkitError, match="Make the grammar deterministic"):
        compose_lexicon(grammar, LANGUAGE)


def test_words_that_wait_in_line_are_not_lost():
    """Three phones are read ahead, and each is a word that stays in doubt until it is spoken."""
    language = small_language([("a", "x", 1.0), ("b", "x", 1.0), ("c", "y", 1.0)])
    random = np.random.default_rng(0)
    transitions = random_transitions(random, language.phones, 4, 0, (1, 1))
    grammar = grammar_of(random_ngrams(random, 1, language.lexicon.words), language)
    ours, theirs = assert_equivalent(random, grammar, language, transitions)
    assert_same_language(*(language_of(g, 3, g.transition_ids) for g in (ours, theirs)), 0.01)


@pytest.mark.parametrize("seed", range(6))
def test_minimization_merges_cycles_as_openfst_does(seed):
    random = np.random.default_rng(seed)
    graph = renumber(random_graph(random, states=8, emitting=4, epsilons=0))
    arcs, size = graph.select()._replace(words=0, transition_ids=0), graph.num_states - 1
    arcs = arcs._replace(labels=np.where(graph.labels > 0, np.arange(graph.num_arcs) + 1, FINAL))
    copies = [
        arcs._replace(
            sources=graph.sources + copy * size,
            destinations=graph.destinations + size * random.integers(3, size=graph.num_arcs),
        )
        for copy in range(3)
    ]
    tripled = renumber(Graph.build(*copies))
    found = minimize(tripled)
    assert found.num_states == openfst_route.minimize(tripled).num_states < tripled.num_states
    assert_same_language(language_of(found, 9), language_of(tripled, 9))


def test_minimization_tells_long_chains_apart_by_their_last_score():
    chain, starts = np.arange(1, 41), np.array([1, 101, 201])
    graph = Graph.build(
        Arcs(0, starts, starts),
        *(Arcs(chain + start - 1, chain + start, 7) for start in starts),
        Arcs(starts + 40, 0, FINAL, np.array([-1.0, -1.0, -1.01])),
    )
    assert minimize(renumber(graph)).num_states == 2 + 2 * 41


def test_the_states_of_a_chain_are_neighbours():
    arcs = Arcs(np.array([0, 0, 5, 2, 3, 1]), np.array([5, 2, 3, 1, 4, 4]), np.arange(1, 7))
    graph = renumber(Graph.build(arcs, Arcs(4, 0, FINAL)))
    assert graph.labels.tolist() == [1, 2, 3, 5, FINAL, 4, 6]
