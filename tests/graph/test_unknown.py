"""The model of unknown words, and the rescoring of classes, against their formulas."""

import math
from itertools import product

import numpy as np
import pytest

from asrkit import AsrkitError
from asrkit.decoding.class_rescoring import ClassRescorer
from asrkit.g2p.spelling import Speller
from asrkit.graph.classes.vocabulary import Vocabulary
from asrkit.lattice.lattice import WordLattice
from asrkit.lm.arpa_writer import write_arpa
from asrkit.lm.lookup import lm_table
from tests.graph.test_classes import CLASSES, LANGUAGE
from tests.lm.models import model_of, random_table, sentence_log_probability
from tests.oracles.classes import compiled
from tests.oracles.paths import arcs_by_state
from tests.oracles.systems import small_language

PHONES = [each for each in LANGUAGE.phones.names if each != "sil"]


def score_of(graph, terms, phones):
    roles = ["first phone", *["inner phone"] * (len(phones) - 2), "last phone"]
    leaving, state, total = arcs_by_state(graph), 0, 0.0
    for step in zip(phones, roles, strict=True):
        [(state, score)] = [(to, x) for _, to, word, x in leaving[state] if terms[word][:2] == step]
        total += score
    return total


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_word_has_its_share_of_a_users_own_model(order, tmp_path):
    table = random_table(np.random.default_rng(order), PHONES, order)
    write_arpa(model_of(table, order), path := tmp_path / "phones.arpa")
    graph = (vocabulary := Vocabulary(LANGUAGE, (), path)).unknown(None)
    terms = vocabulary.language().terms
    words = [each for size in (2, 3) for each in product(PHONES, repeat=size)]
    gaps = [score_of(graph, terms, x) - sentence_log_probability(table, order, x) for x in words]
    assert np.ptp(gaps) < 1e-3


def test_a_model_of_words_is_refused(tmp_path):
    table = random_table(np.random.default_rng(0), ["hello"], 1)
    write_arpa(model_of(table, 1), path := tmp_path / "words.arpa")
    with pytest.raises(AsrkitError, match=r"words\.arpa.*no phone hello"):
        Vocabulary(LANGUAGE, (), path).unknown(None)


def test_a_spelling_follows_the_lexicons_habits():
    sounds = {"k": "c", "S": "sh", "i": "ee", "a": "a", "m": "m"}
    words = [x for x in product("kSm", "ia", "kSm") if x != ("S", "i", "k")]
    speller = Speller(
        small_language([("".join(map(sounds.get, x)), " ".join(x), 1) for x in words])
    )
    assert speller.spelling(("S", "i", "k")) == "sheec"
    assert speller.syllables(("m", "a", "k", "i")) == ("m a", "k i")


@pytest.mark.parametrize("order", [1, 2, 3])
def test_rescoring_changes_only_the_score_of_the_classes_sequence(order, tmp_path):
    tokens, random = ["$A", "$B", "a"], np.random.default_rng(order)
    old, new = (random_table(random, tokens, order) for _ in range(2))
    write_arpa(model_of(new, order), path := tmp_path / "new.arpa")
    classes, top, _ = compiled(
        model_of(old, order), LANGUAGE, {"A": {"to two": 1, "two": 1}, "B": CLASSES["B"]}
    )
    rescore = ClassRescorer(path, classes, lm_table(top, classes.language.lexicon))
    ids = {(term.text, term.word_class): word for word, term in classes.language.terms.items()}
    ids["a", None] = LANGUAGE.lexicon.find_word("a")
    said = {"to two": "$A", "two": "$A", "eh to": "$B", "eh": "$B", "a": "a"}
    for entries in product(said, repeat=3):
        words = [ids[x, said[each][1:] or None] for each in entries for x in each.split()]
        states, zeros = np.arange(len(words) + 1, dtype="i4"), np.zeros(len(words), "i4")
        columns = states[:-1], states[1:], np.array(words, "i4"), zeros, zeros
        lattice = WordLattice(*columns, *np.ones((3, len(words)), "f4"), zeros[:0], states, True)
        before, after = (
            sentence_log_probability(x, order, [*map(said.get, entries)]) for x in (old, new)
        )
        expected = len(words) + after - before
        assert math.isclose(rescore(lattice).lm_scores.sum(), expected, abs_tol=1e-3)
