"""Making class n-grams from text and from word n-grams."""

import math

import numpy as np
import pytest

from asrkit.graph.classes.text import with_classes
from asrkit.lm.classes import (
    count_histories,
    forgetting_before,
    merge_words,
    with_class_tokens,
    with_unknown,
)
from tests.lm.models import (
    assert_normalized,
    log_probability,
    model_of,
    random_lines,
    table_of,
    text_of,
    trained,
)
from tests.oracles.classes import request_of
from tests.oracles.systems import small_language


def test_the_longest_entry_wins_and_entries_are_counted():
    classes = {"CITY": ["York", "New York", "Rome"], "N": "public <n> = (one | two)+ [$CITY];"}
    text = text_of(["to new york, two one one york", "new rome york"])
    text, counted = with_classes(text, request_of(classes).classes)
    words = " ".join(text.vocabulary[token] for token in text.tokens)
    assert words == "<s> to $CITY $N </s> <s> new $CITY $CITY </s>"
    assert "rome" not in text.vocabulary
    assert [entry.weight for entry in counted["CITY"].entries] == [2, 2, 2]


@pytest.mark.parametrize("order", [1, 2, 3])
def test_merged_words_sum_to_their_class(order):
    lm, members = trained(random_lines(0, 300), order=order), ["w2", "w5", "w7"]
    merged = merge_words(lm, {"C": members})
    assert_normalized(merged)
    old, new = table_of(lm), table_of(merged)

    def chance(table, history, word):
        return math.exp(log_probability(table, order, history, word))

    for history in [], ["w1"], ["<s>", "w1"], ["w3", "w4"]:
        expected = sum(chance(old, history, word) for word in members)
        assert chance(new, history, "$C") == pytest.approx(expected, rel=1e-3)
        assert chance(new, history, "w6") == pytest.approx(chance(old, history, "w6"), rel=1e-2)
    shares = [chance(old, [], word) for word in members]
    expected = np.average([chance(old, [word], "w6") for word in members], weights=shares)
    assert chance(new, ["$C"], "w6") == pytest.approx(expected, rel=1e-3)


def test_models_stay_normalized_with_unknown_words_and_with_shorter_histories():
    lm = with_unknown(merge_words(trained(random_lines(1, 300), order=4), {"C": ["w2"]}), 0.1)
    assert_normalized(lm)
    assert table_of(lm)[("$<unk>",)][0] == pytest.approx(math.log(0.1))
    shorter = forgetting_before(lm, "C")
    assert_normalized(shorter)
    assert count_histories(lm, "C") > 5 and count_histories(shorter, "C") == 1


def test_the_start_of_a_sentence_takes_no_share_of_the_unigrams():
    table = {("<s>",): (0, 0), ("</s>",): (math.log(0.5), 0), ("a",): (math.log(0.5), 0)}
    assert table_of(with_unknown(model_of(table, 1), 0.2))[("a",)][0] == pytest.approx(
        math.log(0.4)
    )


@pytest.mark.parametrize(
    ("text", "is_class"),
    [
        ("TOOL TO TWO A EH", False),
        ("TOOL to two a eh", True),
        ("[TOOL] TO", True),
        ("tool to", False),
    ],
)
def test_a_word_is_never_taken_for_a_class(text, is_class):
    found = with_class_tokens(trained([text]), ["TOOL"], small_language().lexicon)[1]
    assert found == ["TOOL"] * is_class


def test_a_list_that_refers_to_classes_keeps_its_weights():
    classes = request_of({"DATE": ["$DAY may", "today"], "DAY": ["one", "two"]}).classes
    assert with_classes(text_of(["one may", "today"]), classes)[1]["DATE"] is classes["DATE"]
