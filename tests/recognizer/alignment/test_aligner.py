"""`Recognizer.align`, on real speech."""

import random
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pytest
import soundfile
import torch

from asrkit import AsrkitError, Recognizer
from asrkit.io.audio import read_audio
from asrkit.lang.dictionary import read_dictionary
from tests.recipes.harness import audio_of, said

RATE = 16000


@pytest.fixture(scope="module")
def recognizer(an4_run):
    return Recognizer.load(an4_run / "tri3/model")


@pytest.fixture(scope="module")
def speech(an4_root):
    """The samples and the text of some utterances of five words or more, by several speakers."""
    texts = [item for item in said(an4_root, "test").items() if len(item[1].split()) >= 5]
    return [(read_audio(audio_of(an4_root, name), RATE), text) for name, text in texts[:36]]


@pytest.fixture(scope="module")
def alone(recognizer, speech):
    return [recognizer.align(samples, text, sample_rate=RATE) for samples, text in speech]


def edges(alignment):
    return np.array([(word.start, word.end) for word in alignment.words])


def assert_in_order(alignment, seconds):
    for units in alignment.words, alignment.phones:
        times = [0, *(time for unit in units for time in (unit.start, unit.end)), seconds]
        assert times == sorted(times)


def test_the_phones_tile_each_word_and_are_one_of_its_pronunciations(an4_root, speech, alone):
    known = {(word, phones) for word, phones, _ in read_dictionary(an4_root / "etc/an4.dic")}
    for (samples, text), alignment in zip(speech, alone, strict=True):
        assert [word.text for word in alignment.words] == text.split()
        assert_in_order(alignment, len(samples) / RATE)
        for word in alignment.words:
            own = [phone for phone in alignment.phones if word.start <= phone.start < word.end]
            assert (word.text, tuple(phone.text for phone in own)) in known
            assert (own[0].start, own[-1].end) == (word.start, word.end)
            assert all(left.end == right.start for left, right in pairwise(own))


def test_the_times_are_near_those_of_decoding(recognizer, speech, alone):
    heard = recognizer.transcribe([samples for samples, _ in speech[:8]], sample_rate=RATE, jobs=1)
    pairs = zip(heard, speech, alone, strict=False)
    errors = [abs(edges(a) - edges(b)) for a, (_, text), b in pairs if a.text == text]
    assert len(errors) >= 4
    assert np.median(np.vstack(errors)) < 0.035 and np.mean(np.vstack(errors) < 0.1) > 0.9


def test_wrong_transcripts_are_flagged_and_true_ones_are_not(recognizer, speech, alone):
    assert np.mean([alignment.is_suspect for alignment in alone]) < 0.1
    for (samples, _), (_, other) in pairwise(speech[:8]):
        wrong = recognizer.align(samples, other, sample_rate=RATE)
        assert wrong.is_suspect
        assert wrong.score < 0.5


def test_one_wrong_word_is_named_and_has_the_lowest_confidence(recognizer, speech):
    samples, text = speech[0]
    words = text.split()
    words[2] = "SEPTEMBER"
    alignment = recognizer.align(samples, " ".join(words), sample_rate=RATE)
    assert "SEPTEMBER" in alignment.problems[0]
    assert min(alignment.words, key=lambda word: word.confidence).text == "SEPTEMBER"


def test_spelling_and_the_type_of_audio_change_no_time(recognizer, speech, alone, tmp_path):
    samples, text = speech[0]
    written = [f"“{word.title()},”" for word in text.split()]
    whole = (samples * 32768).astype(np.int16)
    soundfile.write(tmp_path / "a.flac", whole, RATE)
    for audio in whole, torch.from_numpy(samples), tmp_path / "a.flac":
        alignment = recognizer.align(audio, " —\n".join(written), sample_rate=RATE)
        assert [word.text for word in alignment.words] == written
        assert (alignment.phones, alignment.guessed) == (alone[0].phones, ())


def test_digital_silence_only_shifts_the_times(recognizer, speech, alone):
    samples, text = speech[0]
    padded = recognizer.align(np.pad(samples, 3 * RATE), text, sample_rate=RATE)
    np.testing.assert_allclose(edges(padded), edges(alone[0]) + 3, atol=0.021)


def test_a_token_without_a_pronunciation_does_not_sink_the_rest(recognizer, speech, alone):
    samples, text = speech[0]
    alignment = recognizer.align(samples, f"[cough] {text} 中", sample_rate=RATE)
    assert (alignment.guessed, alignment.is_suspect) == (("[cough]", "中"), False)
    np.testing.assert_allclose(edges(alignment)[1:-1], edges(alone[0]), atol=0.051)


def test_an_empty_transcript_is_valid_but_suspect_for_speech(recognizer, speech):
    assert not recognizer.align(np.zeros(RATE), "", sample_rate=RATE).is_suspect
    alignment = recognizer.align(speech[0][0], "", sample_rate=RATE)
    assert (alignment.words, alignment.is_suspect) == ((), True)


@pytest.mark.parametrize(
    ("length", "scale", "cause"),
    [(0, 1, "empty"), (100, 1, "one frame"), (RATE, 0, "all zeros"), (3000, 1, "too short for")],
)
def test_audio_that_cannot_hold_the_text_is_refused(recognizer, speech, length, scale, cause):
    samples, text = speech[0]
    with pytest.raises(AsrkitError, match=cause):
        recognizer.align(scale * samples[:length], text, sample_rate=RATE)


def test_text_must_be_a_string(recognizer, speech):
    with pytest.raises(AsrkitError, match="one string"):
        recognizer.align(speech[0][0], ["YES"], sample_rate=RATE)


def test_threads_may_share_a_recognizer(recognizer, speech, alone):
    with ThreadPoolExecutor(3) as pool:
        found = pool.map(lambda each: recognizer.align(*each, sample_rate=RATE), speech[:6])
        assert list(found) == alone[:6]


def joined(speech, alone):
    """All the samples, and where each utterance's words lie in them."""
    starts = np.cumsum([0, *(len(samples) for samples, _ in speech)]) / RATE
    spans = [edges(alignment) + start for alignment, start in zip(alone, starts, strict=False)]
    return np.concatenate([samples for samples, _ in speech]), spans


def test_a_long_recording_aligns_like_its_utterances(recognizer, speech, alone):
    samples, spans = joined(speech, alone)
    assert len(samples) > 100 * RATE
    text = " ".join(text for _, text in speech)
    alignment = recognizer.align(samples, text, sample_rate=RATE, jobs=2)
    assert_in_order(alignment, len(samples) / RATE)
    assert np.mean(abs(edges(alignment) - np.vstack(spans)) < 0.051) > 0.95
    assert alignment == recognizer.align(samples, text, sample_rate=RATE, jobs=1)


@pytest.mark.parametrize("preface", [0, 4000])
def test_it_recovers_from_missing_and_from_unsaid_text(recognizer, speech, alone, preface):
    samples, spans = joined(speech, alone)
    months = ["JANUARY", "APRIL", "AUGUST", "OCTOBER", "ERASE", "REPEAT"]
    unsaid = random.Random(0).choices(months, k=preface + 100)
    texts, kept = [text for _, text in speech], [*range(8), *range(14, len(speech))]
    parts = [*unsaid[100:], *texts[:8], *texts[14:26], *map(str.lower, unsaid[:100]), *texts[26:]]
    alignment = recognizer.align(samples, " ".join(parts), sample_rate=RATE, jobs=1)

    assert_in_order(alignment, len(samples) / RATE)
    is_said = np.array([i >= preface and w.text.isupper() for i, w in enumerate(alignment.words)])
    found = edges(alignment)
    assert np.mean(abs(found[is_said] - np.vstack([spans[i] for i in kept])) < 0.051) > 0.92
    assert (found[~is_said, 0] == found[~is_said, 1]).all()
    assert alignment.score == 0
    assert any("words could not be found" in problem for problem in alignment.problems)
    # A word beside the gap may have no anchor, and is then named along with it.
    gaps = [each.split() for each in alignment.problems if "is said here" in each]
    assert any(float(g[0]) < spans[9][0, 0] and float(g[2]) > spans[12][-1, 1] for g in gaps)


def test_minutes_of_audio_for_three_words_are_no_success(recognizer, speech, alone):
    samples, _ = joined(speech, alone)
    with pytest.raises(AsrkitError, match="for 3 words is implausible"):
        recognizer.align(samples, "YES NO GO", sample_rate=RATE, jobs=1)
    mostly_silent = np.pad(speech[0][0], 150 * RATE)
    alignment = recognizer.align(mostly_silent, speech[0][1], sample_rate=RATE)
    assert "implausible" in alignment.problems[0]


def test_a_transcript_with_no_word_that_can_be_pronounced_is_suspect(recognizer, speech):
    samples, _ = speech[0]
    result = recognizer.align(samples, "東京 [noise] 大阪", sample_rate=RATE)
    assert result.score == 0 and 'can be pronounced: "東京 大阪"' in result.problems[0]
    assert "pronounced" not in str(recognizer.align(samples, "[noise]", sample_rate=RATE).problems)
