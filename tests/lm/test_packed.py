from pathlib import Path

import numpy as np
import pytest

from asrkit.lang.pronunciations import Pronunciation
from asrkit.lm.estimation import EstimationConfig, estimate
from asrkit.lm.packed import STEP, PackedLm
from asrkit.lm.pruning import prune
from asrkit.lm.sentences import sentences_of


def weights(lm):
    return {
        " ".join(lm.vocabulary[word] for word in words): (probability, backoff)
        for ngrams in lm.ngrams
        for words, probability, backoff in zip(*ngrams, strict=True)
    }


@pytest.mark.parametrize("order", [1, 4])
def test_a_file_gives_every_ngram_back_within_half_a_step(order, tmp_path):
    rows = np.random.default_rng(0).zipf(1.3, (1500, 8)) % 900  # so that gaps pass a byte
    text = sentences_of([("text", (" ".join(f"é{n}" for n in row) for row in rows))])
    lm = prune(estimate(text, EstimationConfig(order))[0], size=9000)
    new_words = [Pronunciation("o'er", ("OW1", "R")), Pronunciation("é1", ("EY1",))]
    PackedLm.of(lm, new_words).write(tmp_path / "lm")
    packed = PackedLm.read(tmp_path / "lm")
    before, after = weights(lm), weights(packed.unpack())
    assert after.keys() == before.keys() and packed.new_words() == new_words
    found = [after[ngram] for ngram in before]
    np.testing.assert_allclose(found, list(before.values()), atol=STEP / 2 + 1e-5)


def test_a_file_of_the_first_version_opens():
    """It has the bigram model of "o'er the sea"."""
    packed = PackedLm.read(Path(__file__).with_name("stored") / "packed_lm.safetensors")
    assert weights(packed.unpack())["the sea"] == (-0.5, 0)
    assert packed.new_words() == [Pronunciation("o'er", ("OW1", "R"))]
