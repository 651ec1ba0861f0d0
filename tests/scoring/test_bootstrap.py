import numpy as np
import pytest

from asrkit.scoring import bootstrap
from asrkit.scoring.bootstrap import compare, wer_interval
from asrkit.scoring.error_rate import ErrorCounts


def counts_of(words, errors):
    return [ErrorCounts(int(n), int(e)) for n, e in zip(words, errors, strict=True)]


def simulate(generator, systems=1, size=150):
    """Equal systems with a true rate of 20%, which find the same utterances hard."""
    words, rates = generator.integers(3, 12, size), generator.beta(1, 4, size)
    return [counts_of(words, generator.binomial(words, rates)) for _ in range(systems)]


def test_intervals_cover_and_equal_systems_rarely_differ(monkeypatch):
    monkeypatch.setattr(bootstrap, "_BATCHES", 1)
    generator = np.random.default_rng(0)
    trials = [simulate(generator, 2) for _ in range(200)]
    low, high = np.array([wer_interval(first) for first, _ in trials]).T
    assert 0.91 <= np.mean((low <= 20) & (high >= 20)) <= 0.98
    assert 0.02 <= np.mean([compare(*trial).p_value < 0.05 for trial in trials]) <= 0.09


def test_one_word_sentences_give_the_binomial_interval():
    counts = counts_of([1] * 2000, [1] * 400 + [0] * 1600)
    half = 1.96 * 100 * (0.2 * 0.8 / 2000) ** 0.5
    assert wer_interval(counts) == pytest.approx((20 - half, 20 + half), abs=0.1)
    assert wer_interval(counts) == wer_interval(counts[::-1])


def test_pairing_finds_a_gain_that_the_intervals_hide():
    (better,) = simulate(np.random.default_rng(0))
    worse = [each + ErrorCounts(insertions=int(n < 10)) for n, each in enumerate(better)]
    assert wer_interval(better)[1] > wer_interval(worse)[0]
    result = compare(better, worse)
    assert result.difference_interval[0] < result.difference < result.difference_interval[1] < 0
    assert 0 < result.p_value < 0.001 and result.probability_of_improvement > 0.999
    assert compare(better, better) == (0, (0, 0), 0, 1)


def test_sets_without_words_stay_finite():
    assert wer_interval([]) == (0, 0)
    assert wer_interval([ErrorCounts(insertions=1)]) == (100, 100)
