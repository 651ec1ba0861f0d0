"""`asrkit transcribe --live`."""

import json
import signal
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

from asrkit import Recognizer
from tests.recipes.harness import asrkit, audio_of

RATE = 16000


@pytest.fixture(scope="module")
def model(tiny_run):
    return tiny_run / "tri3/model"


@pytest.fixture(scope="module")
def samples(tiny_corpus):
    first, second = (
        soundfile.read(audio_of(tiny_corpus, x), dtype="int16")[0] for x in ("f2-001", "f2-002")
    )
    return np.concatenate([first, np.zeros(2 * RATE, "int16"), second])


@pytest.fixture(scope="module")
def lines(model, samples):
    stream = Recognizer.load(model).stream()
    return [each.text for each in stream.feed(samples) + stream.finish()]


def test_words_come_while_the_pipe_is_open_and_ctrl_c_finishes_the_last(model, samples, lines):
    command = [sys.executable, "-m", "asrkit", "transcribe", model, "--live", "--format", "json"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([*command, "--sample-rate", str(RATE)], **pipes) as process:
        process.stdin.write(samples.tobytes())
        seen = []
        while not (len(seen) > 1 and "text" in seen[-2]):  # the second utterance has begun
            seen.append(json.loads(process.stdout.readline()))
        process.send_signal(signal.SIGINT)
        process.wait(60)  # with the pipe still open
        seen += map(json.loads, process.stdout.read().splitlines())
    assert process.returncode == 0 and "partial" in seen[0] and "text" in seen[-1]
    assert next(each["text"] for each in seen if "text" in each) == lines[0]


@pytest.mark.parametrize(
    ("form", "counted"), [("WAV", None), ("WAV", 0), ("WAV", 999), ("AU", None)]
)
def test_a_header_gives_the_rate_and_the_channels(form, counted, model, samples, lines, tmp_path):
    stereo = np.stack([samples] * 2, 1)
    soundfile.write(path := tmp_path / "audio", stereo[:counted], RATE, format=form)
    path.write_bytes(path.read_bytes() + stereo[counted:].tobytes() * (counted is not None))
    command = [sys.executable, "-m", "asrkit", "transcribe", model, "--live"]
    result = subprocess.run(command, input=path.read_bytes(), capture_output=True, check=True)
    assert result.stdout.decode().splitlines() == lines


def test_a_microphone_loses_no_block(model, samples, lines, monkeypatch):
    @contextmanager
    def record(rate, size, device, callback, **_):
        assert (rate, device) == (RATE, 3)
        for block in np.split(samples[:, None], range(size, len(samples), size)):
            callback(block)
        yield

    fake = SimpleNamespace(InputStream=record, PortAudioError=LookupError)
    fake.query_devices = lambda *_: {"default_samplerate": float(RATE)}
    monkeypatch.setitem(sys.modules, "sounddevice", fake)
    monkeypatch.setattr("asrkit.io.live._STALLED_SECONDS", 0.01)
    outcome = asrkit("transcribe", model, "--live", "--microphone", 3)
    assert outcome.refused("it has stopped").output.splitlines() == lines


def test_mistakes_are_explained(model, tmp_path, monkeypatch):
    asrkit("transcribe", model).refused("no audio")
    asrkit("transcribe", model, "a.wav", "--live").refused("< FILE")
    asrkit("transcribe", model, "a.wav", "--sample-rate", 8000).refused("--live")
    asrkit("transcribe", model, "--live", "--format", "srt").refused("json")
    (tmp_path / "raw").write_bytes(b"no header" * 99)
    with (tmp_path / "raw").open() as file:
        monkeypatch.setattr(sys, "stdin", file)
        asrkit("transcribe", model, "--live").refused("--sample-rate")
