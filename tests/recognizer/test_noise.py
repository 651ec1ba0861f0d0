import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from asrkit import Recognizer
from asrkit.speech.digital_silence import Audible
from asrkit.speech.noise import find_speech
from benchmarks.noise import NOISES, RATE, noise_of
from tests.recipes.harness import audio_of, said


@pytest.fixture(scope="module")
def recognizer(tiny_run):
    return Recognizer.load(tiny_run / "tri3/model")


@pytest.fixture(scope="module")
def speech(tiny_corpus):
    return soundfile.read(audio_of(tiny_corpus, "f2-001"), dtype="float32")[0]


def is_kept(samples):
    audible, mask = find_speech(samples, RATE), np.ones(len(samples), bool)
    for stop, length in zip(audible.cuts + audible.removed.cumsum(), audible.removed, strict=True):
        mask[stop - length : stop] = False
    np.testing.assert_array_equal(samples[mask], audible.samples)
    return mask


def starts(result):
    return np.array([word.start for word in result.words])


@pytest.mark.parametrize("kind", NOISES)
def test_noise_around_speech_only_moves_its_words(recognizer, speech, tiny_corpus, kind):
    padded = np.concatenate([noise_of(kind, 9, -45), speech, noise_of(kind, 11, -45, seed=1)])
    clean, found = (recognizer.transcribe(each, sample_rate=RATE) for each in (speech, padded))
    assert found.text == clean.text != ""
    np.testing.assert_allclose(starts(found), starts(clean) + 9, atol=0.05)
    aligned = recognizer.align(padded, said(tiny_corpus, "test")["f2-001"], sample_rate=RATE)
    assert not aligned.is_suspect
    assert starts(aligned)[0] == pytest.approx(starts(clean)[0] + 9, abs=0.05)


@pytest.mark.parametrize("seconds", [0.5, 3, 45])
@pytest.mark.parametrize("kind", NOISES)
def test_noise_alone_has_no_words_however_loud_or_long(recognizer, kind, seconds):
    for decibels in -70, -20:
        assert not len(find_speech(noise_of(kind, seconds, decibels), RATE).samples)
    assert not recognizer.transcribe(noise_of(kind, seconds, -40), sample_rate=RATE).words


@pytest.mark.parametrize("kind", NOISES)
def test_speech_is_kept_in_noise_as_loud_as_itself(speech, kind):
    clean = np.pad(speech, 5 * RATE)
    kept = is_kept(clean + noise_of(kind, len(clean) / RATE, 20 * np.log10(speech.std())))
    assert np.square(clean[kept]).sum() > 0.999 * np.square(clean).sum()
    assert kept.sum() < len(speech) + RATE


def test_a_held_vowel_is_kept():
    vowel = sum(np.sin(2 * np.pi * 120 * n * np.arange(4 * RATE) / RATE) / n for n in range(1, 30))
    rise = np.minimum(np.arange(len(vowel)) / (0.1 * RATE), 1)
    samples = np.pad(0.1 * vowel * rise * rise[::-1], 3 * RATE) + noise_of("white", 10, -60)
    kept = is_kept(samples)
    assert kept[3 * RATE : 7 * RATE].all() and kept.mean() < 0.5


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(st.sampled_from(["zeros", "noise", "speech"]), st.integers(1, 50000)),
        min_size=1,
        max_size=6,
    )
)
def test_cuts_are_in_order_and_can_be_made_again_from_their_gaps(speech, parts):
    sources = {"zeros": np.zeros(50000), "noise": noise_of("white", 4, -50), "speech": speech}
    samples = np.concatenate([sources[kind][:length] for kind, length in parts])
    is_kept(samples)
    audible = find_speech(samples, RATE)
    assert (np.diff(audible.cuts) > 0).all()
    again = Audible.with_gaps(samples, audible.gaps(RATE, 0.01), RATE, 0.01)
    np.testing.assert_equal(again, audible)
