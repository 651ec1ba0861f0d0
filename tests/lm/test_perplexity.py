import math

import numpy as np
import pytest

from asrkit.lm import perplexity as module
from asrkit.lm.perplexity import perplexity
from tests.lm.models import log_probability, model_of, random_table, text_of


@pytest.mark.parametrize("words", [["a", "b"], ["a", "b", "<unk>"]])
@pytest.mark.parametrize("order", [1, 2, 4])
def test_agrees_with_the_definition(order, words, monkeypatch):
    monkeypatch.setattr(module, "_BATCH_TOKENS", 50)
    rng = np.random.default_rng(order)
    table = {("</s>", "<s>", "a"): (-9, 0), **random_table(rng, words, order)}
    lines = [" ".join(rng.choice(["a", "B", "new"], rng.integers(1, 7))) for _ in range(40)]
    sentences = [f"<s> {line} </s>".lower().replace("new", "<unk>").split() for line in lines]
    logs = [
        log_probability(table, order, sentence[:i], word)
        for sentence in sentences
        for i, word in enumerate(sentence)
        if word not in ("<s>", "<unk>")
    ]
    tokens = " ".join(lines).split()
    expected = math.exp(-np.mean(logs)), 40, len(tokens), tokens.count("new")
    assert perplexity(model_of(table, order), text_of(lines)) == pytest.approx(expected, rel=1e-5)
