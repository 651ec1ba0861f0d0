from collections import Counter

import numpy as np
import pytest

from asrkit.errors import AsrkitError
from asrkit.lm.estimation import EstimationConfig, estimate
from tests.lm.models import assert_normalized, random_lines, table_of, text_of, trained


def raw_counts(lines, order):
    sentences = [("<s>", *line.split(), "</s>") for line in lines]
    counts = Counter(
        words[i : i + n]
        for words in sentences
        for n in range(1, order + 1)
        for i in range(len(words) - n + 1)
    )
    del counts["<s>",]
    return counts


def kneser_ney(lines, order):
    """Each n-gram's count and discount, as Chen and Goodman define them."""
    raw = raw_counts(lines, order)
    before = Counter(words[1:] for words in raw)
    counts = {w: raw[w] if len(w) == order or w[0] == "<s>" else before[w] for w in raw}
    n = Counter((len(words), count) for words, count in counts.items())

    def discount(length, k):
        y = n[length, 1] / (n[length, 1] + 2 * n[length, 2])
        return k - (k + 1) * y * n[length, k + 1] / n[length, k]

    return {words: (c, discount(len(words), min(c, 3))) for words, c in counts.items()}


def witten_bell(lines, order):
    return {words: (count + 1, 1) for words, count in raw_counts(lines, order).items()}


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize(
    ("smoothing", "definition"), [("kneser-ney", kneser_ney), ("witten-bell", witten_bell)]
)
def test_probabilities_follow_the_definition(order, smoothing, definition):
    lines = random_lines(0, 600, size=400)
    lm, smoothings = estimate(text_of(lines), EstimationConfig(order, smoothing))
    counts, totals, freed = definition(lines, order), Counter(), Counter()
    for words, (count, discount) in counts.items():
        totals[words[:-1]] += count
        freed[words[:-1]] += discount

    def probability(words):
        shorter = probability(words[1:]) if len(words) > 1 else 1 / (len(lm.vocabulary) - 1)
        count, discount = counts.get(words, (0, 0))
        return (count - discount + freed[words[:-1]] * shorter) / totals[words[:-1]]

    table = table_of(lm)
    assert smoothings == [smoothing] * order
    assert table.pop(("<s>",))[0] == -np.inf and table.keys() == {*counts, ("<unk>",)}
    found = np.exp([weights[0] for weights in table.values()])
    np.testing.assert_allclose(found, list(map(probability, table)), rtol=1e-5)


@pytest.mark.parametrize("min_counts", [[1], [1, 2], [3, 1, 2], [2]])
@pytest.mark.parametrize("lines", [random_lines(1, 150), ["a", "a", "a"]], ids=["many", "one"])
def test_every_history_sums_to_one(lines, min_counts):
    assert_normalized(trained(lines, order=5, min_counts=min_counts))


def test_a_tiny_text_gets_witten_bell():
    lm, smoothings = estimate(text_of(["yes", "no thanks"]), EstimationConfig())
    assert smoothings == ["witten-bell"] * 3
    assert table_of(lm) == table_of(trained(["yes", "no thanks"], smoothing="witten-bell"))


def test_rare_words_become_unknown_and_rare_ngrams_go():
    table = table_of(trained(["a b", "a c", "a"], order=2, min_counts=[2]))
    assert {words for words in table if len(words) == 2} == {
        ("<s>", "a"),
        ("a", "<unk>"),
        ("<unk>", "</s>"),
    }


def test_unseen_words_of_a_vocabulary_are_possible():
    text = text_of(["Hello, world!", "HELLO you"]).limited_to(["hello", "world", "new", "<UNK>"])
    lm, _ = estimate(text, EstimationConfig())
    assert lm.vocabulary == ["<s>", "</s>", "<unk>", "hello", "world", "new"]
    assert text.tokens.tolist() == [0, 3, 4, 1, 0, 3, 2, 1]
    assert np.isfinite(table_of(lm)["new",][0])
    assert_normalized(lm)


@pytest.mark.parametrize(
    "settings",
    [
        {"order": 0},
        {"order": 33},
        {"smoothing": "katz"},
        {"min_counts": [0]},
        {"min_counts": [1, 2, 1]},
        {"min_counts": [1, 1, 1, 1]},
        {"min_counts": [9]},
    ],
)
def test_refuses_impossible_settings(settings):
    with pytest.raises(AsrkitError):
        trained(["a b"], **settings)
