"""Grammars and graphs that are built with k2's own functions."""

import pytest
import torch

from asrkit import Recognizer
from asrkit.errors import AsrkitError
from tests.recipes.harness import audio_of, said

UTTERANCES = "an406-fcaw-b", "cen8-mjwl-b", "cen4-mmxg-b"


@pytest.fixture(scope="module", params=["native", "k2"])
def recognizer(request, k2, an4_run):
    return Recognizer.load(an4_run / "tri2/model", backend=request.param)


@pytest.fixture(scope="module")
def speech(an4_root):
    """{file: what it says}"""
    return {audio_of(an4_root, name): said(an4_root, "test")[name] for name in UTTERANCES}


@pytest.fixture
def sentences(k2, recognizer):
    """Makes a grammar of whole sentences."""
    ids = recognizer.word_ids()
    return lambda *texts: k2.union(k2.linear_fsa([[ids[w] for w in t.split()] for t in texts]))


def acceptor(k2, *arcs):
    """From (source, destination, label, score) rows."""
    lines = [" ".join(map(str, arc)) for arc in sorted(arcs, key=lambda arc: arc[0])]
    return k2.Fsa.from_str("\n".join([*lines, str(max(arc[1] for arc in arcs))]))


def heard(recognizer, speech):
    return {file: recognizer.transcribe(file).text for file in speech}


def results(recognizer, speech):
    transcripts = map(recognizer.transcribe, speech)
    return [[(word.text, word.start, word.end) for word in each.words] for each in transcripts]


@pytest.mark.parametrize("form", ["plain", "closure", "self_loops", "determinized", "transducer"])
def test_a_list_of_sentences_is_recognised(k2, recognizer, sentences, speech, form):
    grammar = sentences(*speech.values(), "YES", "YES YES NO")
    if form == "closure":
        grammar = k2.closure(grammar)
    elif form == "self_loops":
        grammar = k2.add_epsilon_self_loops(grammar)
    elif form == "determinized":
        grammar = k2.determinize(k2.connect(k2.remove_epsilon(grammar)))
    elif form == "transducer":
        grammar.aux_labels = grammar.labels.clone()
    assert heard(recognizer.with_k2_grammar(grammar), speech) == speech


def test_a_grammar_binds_the_new_recognizer_alone(recognizer, sentences, speech):
    before = heard(recognizer, speech)
    assert set(heard(recognizer.with_k2_grammar(sentences("NO GO")), speech).values()) == {"NO GO"}
    assert heard(recognizer, speech) == before


@pytest.mark.parametrize("explicit", [False, True])
@pytest.mark.parametrize(("cost", "expected"), [(-1.9, "YES OH"), (-2.1, "YES O")])
def test_back_off_arcs_have_their_weight(k2, recognizer, speech, explicit, cost, expected):
    """O and OH sound the same, so the grammar alone decides."""
    ids = recognizer.word_ids()
    backoff = len(ids) + 1 if explicit else 0
    arcs = (0, 1, ids["YES"], 0), (1, 3, ids["O"], -2), (2, 3, ids["OH"], 0), (3, 4, -1, 0)
    bound = recognizer.with_k2_grammar(acceptor(k2, *arcs, (1, 2, backoff, cost)))
    assert bound.transcribe(next(iter(speech))).text == expected


@pytest.mark.timeout(120)
@pytest.mark.parametrize(
    ("arcs", "message"),
    [
        # The same words at different rates, so that no finite graph is deterministic.
        (
            [(0, 1, 1, 0), (0, 2, 1, 0), (1, 1, 2, -1), (2, 2, 2, -2), (1, 3, 3, 0), (2, 3, 4, 0)],
            "deterministic",
        ),
        ([(0, 1, 0, -1), (1, 0, 0, -1), (1, 3, 1, 0)], "cycle"),
        ([(0, 3, 1, 0), (3, 3, 0, -1)], "cycle"),
        ([(0, 3, 10**6, 0)], "label 1000000.*word_ids"),
        ([(0, 1, 1, 0), (2, 3, 1, 0)], "accepts nothing"),
    ],
)
def test_a_bad_grammar_is_refused_at_once(k2, recognizer, arcs, message):
    with pytest.raises(AsrkitError, match=message):
        recognizer.with_k2_grammar(acceptor(k2, *arcs, (3, 4, -1, 0)))


def test_a_grammar_that_rewrites_words_is_refused(recognizer, sentences):
    grammar = sentences("YES")
    grammar.aux_labels = torch.where(grammar.labels > 0, 1, grammar.labels).int()
    with pytest.raises(AsrkitError, match="acceptor"):
        recognizer.with_k2_grammar(grammar)


@pytest.mark.parametrize("form", ["plain", "self_loops", "no_epsilons"])
def test_the_models_own_graph_gives_the_same_words_and_times(k2, recognizer, speech, form):
    graph = recognizer.k2_graph()
    if form == "self_loops":
        graph = k2.add_epsilon_self_loops(graph)
    elif form == "no_epsilons":
        graph = k2.connect(k2.remove_epsilon(graph))
    assert results(recognizer.with_k2_graph(graph), speech) == results(recognizer, speech)


def test_without_transition_ids_times_come_from_where_the_words_are(recognizer, speech):
    graph = recognizer.k2_graph()
    del graph.transition_ids
    pairs = results(recognizer.with_k2_graph(graph), speech), results(recognizer, speech)
    for found, expected in zip(*pairs, strict=True):
        assert found
        for (word, start, end), (same_word, exact_start, _) in zip(found, expected, strict=True):
            assert word == same_word
            assert start <= end
            assert start == pytest.approx(exact_start, abs=0.6)


def test_a_graph_may_be_narrowed_by_composing_in_k2(k2, recognizer, sentences, speech):
    grammar = k2.arc_sort(k2.connect(k2.remove_epsilon(sentences(*speech.values()))))
    graph = k2.connect(k2.intersect(k2.arc_sort(recognizer.k2_graph().invert()), grammar)).invert()
    assert heard(recognizer.with_k2_graph(graph), speech) == speech


@pytest.mark.parametrize(
    ("attribute", "value", "message"),
    [
        ("labels", 10**5, "label 100000.*pdf"),
        ("labels", 0, "cycle"),
        ("aux_labels", 10**5, "aux_label 100000"),
        ("transition_ids", 10**6, "transition id 1000000"),
        ("transition_ids", 1, "do not fit"),
        ("scores", float("nan"), "score"),
    ],
)
def test_a_graph_that_does_not_fit_the_model_is_refused(recognizer, attribute, value, message):
    graph = recognizer.k2_graph()
    setattr(graph, attribute, getattr(graph, attribute).masked_fill(graph.labels > 0, value))
    with pytest.raises(AsrkitError, match=message):
        recognizer.with_k2_graph(graph)
