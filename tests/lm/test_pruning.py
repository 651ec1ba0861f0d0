import math

import numpy as np
import pytest

from asrkit.lm.pruning import prune
from tests.lm.models import (
    assert_normalized,
    log_probability,
    model_of,
    random_lines,
    random_table,
    table_of,
    trained,
)


@pytest.fixture(scope="module")
def lm():
    return trained(random_lines(2, 80, size=12))


def cost_of_removing(table, vocabulary, ngram):
    """Relative entropy, by summing over the vocabulary."""
    history = ngram[:-1]
    old, new = (
        np.exp([log_probability(table, 3, words, word) for word in vocabulary])
        for words in (history, history[1:])
    )
    stays = np.array([(*history, word) in table and word != ngram[-1] for word in vocabulary])
    new = np.where(stays, old, new * old[~stays].sum() / new[~stays].sum())
    prior = sum(
        log_probability(table, 3, history[:i], word.replace("<s>", "</s>"))
        for i, word in enumerate(history)
    )
    return math.exp(prior) * (old[old > 0] * np.log(old[old > 0] / new[old > 0])).sum()


@pytest.mark.parametrize("threshold", [1e-4, 1e-3, 1e-2])
def test_keeps_what_brute_force_keeps(lm, threshold):
    table = table_of(lm)
    needed = [
        words
        for words in table
        if len(words) == 1 or math.expm1(cost_of_removing(table, lm.vocabulary, words)) >= threshold
    ]
    pruned = prune(lm, threshold)
    kept = table_of(pruned)
    assert kept.keys() == {words[:n] for words in needed for n in (1, 2, 3)} != table.keys()
    assert all(kept[words][0] == table[words][0] for words in kept)
    assert_normalized(pruned)


@pytest.mark.parametrize("size", [15, 16, 60, 150])
def test_reaches_a_size_exactly(lm, size):
    pruned = prune(lm, size=size)
    assert sum(pruned.counts) == size and all(pruned.counts)
    assert_normalized(pruned)


def test_a_threshold_of_zero_changes_nothing(lm):
    before, after = table_of(lm), table_of(prune(lm, 0))
    assert list(before) == list(after)
    np.testing.assert_allclose(list(before.values()), list(after.values()), atol=1e-5)


@pytest.mark.filterwarnings("error")
def test_irregular_models_stay_numbers():
    rng = np.random.default_rng(0)
    for _ in range(20):
        table = random_table(rng, ["a", "b", "c"], 4)
        table = {k: np.where(rng.random(2) < 0.2, -np.inf, v) for k, v in table.items()}
        weights = list(table_of(prune(model_of(table, 4), size=15)).values())
        assert len(weights) <= 15 and (np.array(weights) < np.inf).all()
