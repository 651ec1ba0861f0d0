from concurrent.futures import ThreadPoolExecutor

import jiwer
import numpy as np
import pytest
import soundfile
import soxr

from asrkit import AsrkitError, Recognizer
from asrkit.lattice.header import Utterance
from asrkit.lattice.times import to_seconds
from asrkit.speech.digital_silence import cut_digital_silence
from tests.recipes.harness import audio_of, said

RATE = 16000


@pytest.fixture(scope="module", params=["tri1", "tri3"])
def recognizer(request, tiny_run):
    return Recognizer.load(str(tiny_run / request.param / "model"))


@pytest.fixture
def hear(recognizer, tmp_path):
    def hear(samples, rate=RATE):
        soundfile.write(tmp_path / "audio.wav", samples, rate)
        return recognizer.transcribe(tmp_path / "audio.wav")

    return hear


@pytest.fixture
def speech(tiny_corpus):
    return soundfile.read(audio_of(tiny_corpus, "f2-001"))[0]


def times(transcript):
    return np.array([[word.start, word.end] for word in transcript.words])


def test_threads_share_a_recognizer(recognizer, tiny_corpus):
    references = said(tiny_corpus, "test")
    paths = [audio_of(tiny_corpus, name) for name in references]
    alone = [recognizer.transcribe(path) for path in paths]
    assert jiwer.wer(list(references.values()), [result.text for result in alone]) < 0.15
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(recognizer.transcribe, paths * 4)) == alone * 4


@pytest.mark.parametrize("rate", [22050, 48000])
def test_other_sample_rates(rate, hear, speech):
    plain, resampled = hear(speech), hear(soxr.resample(speech, RATE, rate), rate)
    assert resampled.text == plain.text != ""
    np.testing.assert_allclose(times(resampled), times(plain), atol=0.05)


def test_stereo_is_the_mean_of_its_channels(hear, speech):
    assert hear(np.column_stack([speech, speech])) == hear(speech)
    assert hear(np.column_stack([0 * speech, speech])).text == hear(speech).text != ""


@pytest.mark.parametrize("length", [0, 1, 399, 400, 1600, RATE, 10 * RATE])
def test_zeros_have_no_words(length, hear):
    assert hear(np.zeros(length)).words == ()


@pytest.mark.parametrize("length", [100, 400, 560, 7001, 12345])
def test_speech_that_breaks_off_has_no_times_past_its_end(length, hear, speech):
    edges = [0, *times(hear(speech[4000 : 4000 + length])).ravel(), length / RATE]
    assert edges == sorted(edges)


def test_digital_silence_moves_the_words_and_does_not_change_them(hear, speech):
    plain, padded = hear(speech), hear(np.pad(speech, (3 * RATE, 5 * RATE)))
    assert padded.text == plain.text != ""
    np.testing.assert_allclose(times(padded), times(plain) + 3, atol=0.011)

    twice = hear(np.concatenate([speech, np.zeros(4 * RATE), speech]))
    assert twice.text == f"{plain.text} {plain.text}"
    later = times(plain) + len(speech) / RATE + 4
    np.testing.assert_allclose(times(twice), np.vstack([times(plain), later]), atol=0.1)


def test_only_long_silence_is_cut_and_spans_map_back():
    samples = np.array([0, 0, 0, 1, 2, 0, 3, 0, 0, 0, 0, 4, 0, 0, 0], np.float32)
    audible = cut_digital_silence(samples, sample_rate=12)
    assert audible.samples.tolist() == [1, 2, 0, 3, 4]
    utterance = Utterance("id", "speaker", audible.gaps(12, frame_seconds=1 / 12))
    spans = to_seconds(1 / 12, utterance, np.array([0, 4, 3]), np.array([4, 5, 5]))
    np.testing.assert_allclose(12 * np.column_stack(spans), [(3, 7), (11, 12), (6, 12)])


def test_unreadable_audio_raises_the_public_error(recognizer, tmp_path):
    with pytest.raises(AsrkitError, match="absent: no such file"):
        recognizer.transcribe(tmp_path / "absent")


def test_a_later_grammar_keeps_the_rescoring(an4_run, an4_root, tmp_path):
    name, text = next(each for each in said(an4_root, "test").items() if " O " in each[1])
    other, grammar = text.replace(" O ", " OH ", 1), tmp_path / "grammar"
    grammar.write_text(f"{text} 2\n{other} 1\n")
    arpa = (an4_root / "etc/an4.lm").read_text().replace("-2.0253\tOH\t", "-1\tOH\t")
    (tmp_path / "lm").write_text(arpa)
    plain, audio = Recognizer.load(an4_run / "tri3/model"), audio_of(an4_root, name)
    rescoring = plain.with_rescoring(tmp_path / "lm")
    assert plain.with_grammar(grammar).transcribe(audio).text == text
    assert rescoring.with_grammar(grammar).transcribe(audio).text == other
    with pytest.raises(AsrkitError, match="cannot be rescored"):
        rescoring.with_grammar(grammar, reject=0.1)
