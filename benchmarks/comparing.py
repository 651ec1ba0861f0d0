"""Recognisers side by side on a part of LibriSpeech.

They take turns, a speaker at a time, so that a machine whose speed drifts favours none. Times are
CPU seconds, without loading a model or reading the audio.
"""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import soxr

from asrkit import Recognizer
from asrkit.io.audio import read_audio
from asrkit.scoring.error_rate import score
from asrkit.scoring.transcripts import read_transcripts

RATE = 16000
DIGITS = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
DIGIT_GRAMMAR = f"#JSGF V1.0; grammar digits; public <digit> = {' | '.join(DIGITS)};"

Speech = dict[str, np.ndarray]  # of one speaker, by id
System = Callable[[Speech], list[str]]


def by_telephone(samples: np.ndarray) -> np.ndarray:
    """At 8 kHz and in the 8 bits of mu-law, and then back again."""
    narrow = soxr.resample(samples, RATE, 8000).clip(-1, 1)
    codes = np.round(127 * np.log1p(255 * abs(narrow)) / np.log(256))
    return soxr.resample(np.sign(narrow) * (256 ** (codes / 127) - 1) / 255, 8000, RATE)


def in_noise(samples: np.ndarray) -> np.ndarray:
    """With white noise 10 dB below it."""
    noise = np.random.default_rng(len(samples)).standard_normal(len(samples), np.float32)
    return samples + noise * samples.std() * 10 ** (-10 / 20)


FAULTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "none": np.asarray,
    "telephone": by_telephone,
    "noise": in_noise,
}


def as_files(recognizer: Recognizer) -> System:
    return lambda speech: [
        recognizer.transcribe(samples, sample_rate=RATE, jobs=1).text for samples in speech.values()
    ]


def as_streams(recognizer: Recognizer) -> System:
    """A new stream for each file, in chunks of 0.1 s."""

    def transcribe(samples: np.ndarray) -> str:
        stream = recognizer.stream(sample_rate=RATE)
        chunks = np.split(samples, range(RATE // 10, len(samples), RATE // 10))
        ended = [each for chunk in chunks for each in stream.feed(chunk)]
        return " ".join(each.text for each in [*ended, *stream.finish()])

    return lambda speech: list(map(transcribe, speech.values()))


def read_part(folder: Path) -> tuple[list[Path], dict[str, list[str]]]:
    """Its audio files in order, and their words."""
    said: dict[str, list[str]] = {}
    for path in folder.rglob("*.trans.txt"):
        said |= read_transcripts(path)
    return sorted(path for path in folder.rglob("*.*") if path.stem in said), said


def compare(
    systems: dict[str, System],
    files: list[Path],
    said: dict[str, list[str]],
    fault: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> None:
    heard = {title: dict[str, list[str]]() for title in systems}
    spent, seconds = dict.fromkeys(systems, 0.0), 0.0
    for system in systems.values():
        system({"warm-up": read_audio(files[0], RATE)})
    for folder in dict.fromkeys(path.parent for path in files):
        speech = {x.stem: fault(read_audio(x, RATE)) for x in files if x.parent == folder}
        seconds += sum(map(len, speech.values())) / RATE
        for title, system in systems.items():
            started = time.process_time()
            heard[title] |= dict(zip(speech, map(str.split, system(speech)), strict=True))
            spent[title] += time.process_time() - started
    for title, hypotheses in heard.items():
        counts = score({name: said[name] for name in hypotheses}, hypotheses)
        speed = spent[title] / seconds
        print(f"{title}: WER {counts.wer:.2f} of {counts.words} words, {speed:.3f}× real time")
