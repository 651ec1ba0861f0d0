"""One long recording made of a LibriSpeech part's utterances, for the benchmarks of long audio."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import soundfile

SAMPLE_RATE = 16000


class Joined(NamedTuple):
    id: str
    start_seconds: float
    end_seconds: float
    words: list[str]


def utterances_of(part_folder: Path) -> Iterator[tuple[str, Path, list[str]]]:
    """Each utterance's id, audio and words, in the order of the ids."""
    found = {}
    for transcripts in Path(part_folder).glob("*/*/*.trans.txt"):
        audio = {path.stem: path for path in transcripts.parent.iterdir()}
        for name, *words in map(str.split, transcripts.read_text("utf-8").splitlines()):
            found[name] = name, audio[name], words
    return (found[name] for name in sorted(found))


def write_joined(
    utterances: Iterator[tuple[str, Path, list[str]]], seconds: float, out_wav: Path
) -> list[Joined]:
    """Write whole utterances end to end, with nothing between them, until `seconds` are reached."""
    joined, written = [], 0
    with soundfile.SoundFile(out_wav, "w", SAMPLE_RATE, 1, "PCM_16") as out:
        for name, path, words in utterances:
            if written >= seconds * SAMPLE_RATE:
                break
            samples, rate = soundfile.read(path, dtype="int16")
            if rate != SAMPLE_RATE:
                raise ValueError(f"{path} is at {rate} Hz, and LibriSpeech at {SAMPLE_RATE}.")
            out.write(samples)
            joined.append(Joined(name, written / rate, (written + len(samples)) / rate, words))
            written += len(samples)
    return joined
