import numpy as np
import pytest

from asrkit.recognizer.streaming.noise_gate import NoiseGate
from benchmarks.noise import NOISES, RATE, noise_of


def syllables(seconds):
    """A buzz that swells four times a second, over a faint hiss, with a pause at each end."""
    time = np.arange(round(seconds * RATE)) / RATE
    buzz = sum(np.sin(2 * np.pi * 130 * n * time) / n for n in range(1, 30))
    sound = np.pad(0.05 * buzz * np.sin(4 * np.pi * time) ** 4, RATE // 5)
    return (sound + noise_of("white", len(sound) / RATE, -70, 1)).astype(np.float32)


def let_through(samples):
    """A mask over the samples, and the longest that any of those waited, in seconds."""
    gate, mask, place, waited = NoiseGate(RATE), np.zeros(len(samples), bool), 0, 0
    for start in range(0, len(samples), 1600):
        cut, kept = gate.take(samples[start : start + 1600], last=start + 1600 >= len(samples))
        place += cut
        np.testing.assert_array_equal(kept, samples[place : place + len(kept)])
        mask[place : place + len(kept)] = True
        waited = max(waited, start - place if len(kept) else 0)
        place += len(kept)
    return mask, waited / RATE


@pytest.mark.parametrize("decibels", [-45, -30])
@pytest.mark.parametrize("kind", NOISES)
def test_noise_that_starts_and_stops_is_cut_whole(kind, decibels):
    speech = syllables(1)
    noises = [noise_of(kind, seconds, decibels) for seconds in (2.01, 0.83, 3)]
    parts = [noises[0], speech, noises[1], speech, noises[2]]
    is_speech = np.repeat(np.arange(5) % 2 == 1, list(map(len, parts)))
    mask, waited = let_through(np.concatenate(parts))
    assert mask[~is_speech].sum() < 0.05 * RATE
    assert (~mask[is_speech]).sum() < 0.25 * RATE
    assert waited < 0.4


@pytest.mark.parametrize("kind", NOISES)
def test_noise_under_the_speech_leaves_a_margin_beside_it(kind):
    samples = np.pad(syllables(1), 3 * RATE)
    mask, _ = let_through(samples + noise_of(kind, len(samples) / RATE, -45))
    first, last = np.flatnonzero(mask)[[0, -1]] / RATE
    assert 2.7 < first < 3.1 and 4.4 < last < 5 and mask[3 * RATE : 4 * RATE].all()


def test_a_held_vowel_is_not_cut():
    vowel = 0.1 * np.sin(2 * np.pi * 400 * np.arange(round(1.2 * RATE)) / RATE)
    vowel = vowel.astype(np.float32) + noise_of("white", 1.2, -60)
    assert let_through(np.concatenate([syllables(1), vowel, syllables(1)]))[0].all()
