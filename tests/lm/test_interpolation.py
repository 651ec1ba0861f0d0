import numpy as np
import pytest

from asrkit.lm.interpolation import fit_weights, interpolate
from tests.lm.models import (
    assert_normalized,
    log_probability,
    random_lines,
    table_of,
    text_of,
    trained,
)


@pytest.fixture(scope="module")
def models():
    return [trained(random_lines(3, 40, size=9)), trained(random_lines(4, 40, size=14), order=2)]


def probabilities(models, ngrams):
    """[models, n-grams]"""
    tables = [(table_of(lm), lm.order) for lm in models]
    return np.exp([[log_probability(*lm, w[:-1], w[-1]) for w in ngrams] for lm in tables])


def test_listed_ngrams_get_the_mixture_and_the_rest_sum_to_one(models):
    mixed = interpolate(models, [3, 1])
    table = table_of(mixed)
    assert table.keys() == table_of(models[0]).keys() | table_of(models[1]).keys()
    expected = [0.75, 0.25] @ probabilities(models, table)
    np.testing.assert_allclose(probabilities([mixed], table)[0], expected, rtol=1e-5)
    assert_normalized(mixed)


def test_fitted_weights_are_the_best_on_a_grid(models):
    lines = random_lines(5, 30, size=9)
    sentences = [("<s>", *line.split(), "</s>") for line in lines]
    each = probabilities(models, [s[:n] for s in sentences for n in range(2, len(s) + 1)])
    best = max(np.linspace(0, 1, 201), key=lambda w: np.log([w, 1 - w] @ each).sum())
    assert fit_weights(models, text_of(lines)) == pytest.approx([best, 1 - best], abs=0.005)


def test_words_match_across_case_and_the_exact_spelling_wins():
    mixed = interpolate([trained(["we told us"]), trained(["US WE us We NEW"])], [1, 1])
    assert mixed.vocabulary[3:] == ["we", "told", "us", "US", "We", "NEW"]
    assert_normalized(mixed)
