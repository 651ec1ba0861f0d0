"""Recognisers side by side on a part of LibriSpeech.

They take turns, a speaker at a time, so that a machine whose speed drifts favours none. Times are
CPU seconds, without loading a model or reading the audio.
"""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from asrkit.io.audio import read_audio
from asrkit.scoring.error_rate import score
from asrkit.scoring.transcripts import read_transcripts

RATE = 16000

Speech = dict[str, np.ndarray]  # of one speaker, by id
System = Callable[[Speech], list[str]]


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
