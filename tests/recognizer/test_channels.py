import io
import json
import os
import sys
import threading

import numpy as np
import pytest
import soundfile
import soxr

from asrkit import AsrkitError, Recognizer, Transcript, Word
from asrkit.recognizer.streaming.chunks import Blocks
from asrkit.recognizer.transcript_files import format_transcript
from asrkit.speech.channels import split_channels
from asrkit.speech.sources import open_source
from tests.io.test_audio import encode, save
from tests.io.test_media import ffmpeg
from tests.recipes.harness import asrkit, audio_of, said

RATE = 16000
NAMES = "f2-001", "m3-002"


@pytest.fixture(scope="module")
def model(tiny_run):
    return tiny_run / "tri3/model"


@pytest.fixture(scope="module")
def recognizer(model):
    return Recognizer.load(model)


@pytest.fixture(scope="module")
def sides(tiny_corpus):
    return [soundfile.read(audio_of(tiny_corpus, name), dtype="float32")[0] for name in NAMES]


@pytest.fixture(scope="module")
def texts(tiny_corpus):
    return [said(tiny_corpus, "test")[name] for name in NAMES]


def call(sides, delay):
    """The second side starts that many samples after the first."""
    samples = np.zeros((max(len(sides[0]), delay + len(sides[1])), 2), np.float32)
    samples[: len(sides[0]), 0], samples[delay : delay + len(sides[1]), 1] = sides
    return samples


def on(transcript, channel):
    return " ".join(word.text for word in transcript.words if word.channel == channel)


def test_overlapping_speakers_are_kept_apart(recognizer, sides, texts):
    found = recognizer.transcribe(call(sides, RATE // 2), sample_rate=RATE)
    assert [on(found, 0), on(found, 1)] == texts
    assert found.text == " ".join(texts)


def test_an_echo_of_the_other_side_gives_no_words(recognizer, sides, texts):
    samples = call(sides, len(sides[0]))
    found = recognizer.transcribe(samples + 0.05 * samples[:, ::-1], sample_rate=RATE)
    assert [on(found, 0), on(found, 1)] == texts


def test_the_same_speech_or_none_on_a_second_channel_is_mixed(sides):
    speech, rng = np.concatenate(sides), np.random.default_rng(0)
    room = rng.normal(0, 0.02, 4000) * np.exp(-np.arange(4000) / 800)
    hiss = rng.normal(0, 0.01, len(speech))
    seconds = [speech, -speech, speech / 30, np.roll(speech, 1200), 0 * speech, hiss]
    for second in [*seconds, speech + hiss, np.convolve(speech, room)[: len(speech)]]:
        assert [*split_channels(open_source(np.stack([speech, second]), RATE), "auto")] == [None]
    for length in (0, 3, 900):
        assert [*split_channels(open_source(np.zeros((length, 2)), RATE), "auto")] == [None]


def test_opposite_polarity_gives_the_words(recognizer, sides, texts):
    opposed = np.stack([sides[0], -sides[0]], axis=1)
    assert on(recognizer.transcribe(opposed, sample_rate=RATE), None) == texts[0]
    blocks = Blocks(RATE, RATE)
    found = [block for chunk in np.array_split(opposed, 50) for block in blocks.completed_by(chunk)]
    assert np.array_equal(np.concatenate([*found, blocks.rest()]), sides[0])


def test_a_quiet_chunk_of_32_bit_audio_stays_quiet():
    blocks, quiet = Blocks(RATE, RATE), np.full(1600, 2**14, np.int32)
    found = [next(blocks.completed_by(chunk))[0] for chunk in (quiet, quiet << 16, quiet)]
    assert found == [0.5, 0.5, 2**-17]


def test_the_channel_can_be_chosen(recognizer, sides, texts):
    def transcribe(samples, channel):
        return recognizer.transcribe(samples, sample_rate=RATE, channel=channel)

    samples = call(sides, 0)
    assert on(second := transcribe(samples, 1), 1) == second.text == texts[1]
    assert {word.channel for word in transcribe(samples, "mix").words} == {None}
    assert transcribe(np.stack([sides[0]] * 2), "separate").text == " ".join([texts[0]] * 2)
    for channel, message in [(2, "no channel 2"), ("left", "Choose auto"), (-1, "Choose auto")]:
        with pytest.raises(AsrkitError, match=message):
            transcribe(samples, channel)


def test_outputs_name_the_channel_of_a_video_in_a_folder(model, sides, texts, tmp_path):
    save(tmp_path, ffmpeg(call(sides, RATE // 2), "mp4", "alac", video_seconds=1), "call.mp4")
    expected = [(side, word) for side, text in enumerate(texts) for word in text.split()]
    words = json.loads(asrkit("transcribe", model, tmp_path, "--format", "json").output)["words"]
    assert [(word["channel"], word["text"]) for word in words] == expected
    lines = asrkit("transcribe", model, tmp_path, "--format", "ctm").output.splitlines()
    assert [(int(row[1]) - 1, row[4]) for row in map(str.split, lines)] == expected
    assert asrkit("transcribe", model, tmp_path, "--channel", 1).output == f"call {texts[1]}\n"


def test_a_subtitle_holds_one_channel():
    words = [Word(text=text, start=i / 4, end=1, channel=i % 2) for i, text in enumerate("abcd")]
    subtitles = format_transcript("", Transcript(words=tuple(words)), "srt")
    assert subtitles.splitlines()[2::4] == ["a c", "b d"]


def test_bytes_file_objects_and_int32_arrays(recognizer, sides, texts, tmp_path):
    content = encode(sides[0], "FLAC")
    with save(tmp_path, content).open("rb") as file:
        wide = (sides[0] * 2**15).astype(np.int32)
        found = recognizer.transcribe([content, io.BytesIO(content), file, wide], sample_rate=RATE)
        assert [each.text for each in found] == [texts[0]] * 4
        with pytest.raises(AsrkitError, match=r"sound\.wav.*nothing left"):
            recognizer.transcribe(file)
    assert recognizer.align(io.BytesIO(content), texts[0]).words
    with pytest.raises(AsrkitError, match='"rb"'):
        recognizer.transcribe(io.StringIO("text"))


def test_standard_input_and_named_pipes(model, sides, texts, tmp_path, monkeypatch):
    content = ffmpeg(sides[0], "ipod", "alac")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(content))))
    assert asrkit("transcribe", model, "-").output == f"stdin {texts[0]}\n"
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[content], daemon=True).start()
    assert asrkit("transcribe", model, pipe).output == f"pipe {texts[0]}\n"


def test_telephone_speech_at_16_khz_gets_one_warning(recognizer, sides, caplog):
    narrow = [soxr.resample(soxr.resample(each, RATE, 8000), 8000, RATE) for each in sides]
    for audio, count in [(sides, 0), (narrow, 1)]:
        recognizer.transcribe(audio, sample_rate=RATE)
        assert sum("telephone speech" in message for message in caplog.messages) == count
