import numpy as np
import pytest

from asrkit.graph.grammar import backoff_label
from asrkit.graph.lexicon import lexicon_graph
from tests.oracles.paths import assert_same_language, language_of
from tests.oracles.systems import ENTRIES, small_language, spoken_forms

LEXICONS = [ENTRIES, [("a", "x", 1.0)], [(word, "x y", 1.0) for word in "abc"]]


@pytest.mark.parametrize("entries", LEXICONS)
def test_l_holds_each_pronunciation_with_each_choice_of_pauses(entries):
    language = small_language(entries)
    graph, words = lexicon_graph(language), range(1, len(language.lexicon.words) + 1)
    sentences = [(), *((word,) for word in words), *((a, b) for a in words for b in words)]
    expected = [
        (phones, sentence, score)
        for sentence in sentences
        for phones, score in spoken_forms(language, sentence)
        if len(phones) <= 4
    ]
    # Four phones and two symbols at most.
    phones = np.where(graph.labels < language.phones.size, graph.labels, 0)
    paths = language_of(graph, 6, phones)
    found = [path for path in paths if path[1] in sentences and len(path[0]) <= 4]
    assert_same_language(found, expected)


@pytest.mark.parametrize("entries", LEXICONS)
def test_symbols_leave_no_string_with_two_readings(entries):
    strings = [labels for labels, _, _ in language_of(lexicon_graph(small_language(entries)), 5)]
    assert len(set(strings)) == len(strings) > 10


def test_back_off_passes_between_words_at_no_cost():
    language = small_language()
    graph = lexicon_graph(language)
    (arc,) = np.flatnonzero(graph.labels == language.phones.size)
    assert (graph.words[arc], graph.scores[arc]) == (backoff_label(language.lexicon), 0)
    assert set(graph.sources[graph.words > 0]) == {graph.destinations[arc]}
