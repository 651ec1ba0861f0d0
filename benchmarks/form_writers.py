"""Copying utterances into each of the five forms of corpus, as their own tools would write them.

The table's audio is a file for each utterance. The Kaldi and Bliss forms join a speaker's
utterances into one recording, and so does the folder for every other speaker, with a TextGrid.
"""

import csv
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
import soundfile
from lhotse import Recording, RecordingSet, SupervisionSegment, SupervisionSet
from praatio import textgrid

RATE = 16000
_GAP = np.zeros(RATE // 10, np.int16)


class Spoken(NamedTuple):
    name: str
    speaker: str
    text: str
    samples: np.ndarray  # int16, at RATE


class _Segment(NamedTuple):
    spoken: Spoken
    start: float
    end: float


def write_folder(utterances: Sequence[Spoken], root: Path) -> Path:
    for number, (speaker, own) in enumerate(_by_speaker(utterances)):
        if number % 2:
            segments = _save_joined(own, root / speaker / f"{speaker}.flac")
            intervals = [(start, end, spoken.text) for spoken, start, end in segments]
            grid = textgrid.Textgrid()
            grid.addTier(textgrid.IntervalTier(speaker, intervals, 0, segments[-1].end))
            grid.save(str(root / speaker / f"{speaker}.TextGrid"), "long_textgrid", True)
            continue
        for index, each in enumerate(own):
            path = _save(each.samples, root / speaker / f"{each.name}.wav")
            _write_lines(path.with_suffix(".lab" if index % 2 else ".txt"), [each.text])
    return root


def write_table(utterances: Sequence[Spoken], root: Path) -> Path:
    """With the columns of Common Voice."""
    rows = [["client_id", "path", "sentence", "up_votes", "down_votes", "age", "gender"]]
    for each in utterances:
        path = _save(each.samples, root / "clips" / f"{each.name}.flac")
        rows.append([each.speaker, path.name, each.text, "2", "0", "", ""])
    with (root / "train.tsv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, delimiter="\t", lineterminator="\n").writerows(rows)
    return root / "train.tsv"


def write_kaldi(utterances: Sequence[Spoken], root: Path) -> Path:
    recordings, segments = [], []
    for speaker, own in _by_speaker(utterances):
        path = root / "audio" / f"{speaker}.wav"
        recordings.append(f"{speaker} {path.absolute()}")
        segments += [f"{s.name} {speaker} {a:.7f} {b:.7f}" for s, a, b in _save_joined(own, path)]
    _write_lines(root / "wav.scp", recordings)
    _write_lines(root / "segments", segments)
    _write_lines(root / "text", [f"{each.name} {each.text}" for each in utterances])
    _write_lines(root / "utt2spk", [f"{each.name} {each.speaker}" for each in utterances])
    return root


def write_lhotse(utterances: Sequence[Spoken], root: Path) -> Path:
    recordings, supervisions = [], []
    for name, speaker, text, samples in utterances:
        recording = Recording.from_file(_save(samples, root.absolute() / "audio" / f"{name}.wav"))
        recordings.append(recording)
        supervisions.append(
            SupervisionSegment(name, name, 0, recording.duration, text=text, speaker=speaker)
        )
    RecordingSet.from_recordings(recordings).to_file(root / "recordings.jsonl.gz")
    SupervisionSet.from_segments(supervisions).to_file(root / "supervisions.jsonl.gz")
    return root


def write_bliss(utterances: Sequence[Spoken], root: Path) -> Path:
    """A subcorpus for each speaker, whose recording is in a file that it includes."""
    add, corpus = ElementTree.SubElement, ElementTree.Element("corpus", name="all")
    for speaker, own in _by_speaker(utterances):
        add(corpus, "speaker-description", name=speaker)
        add(add(corpus, "subcorpus", name=speaker), "include", file=f"parts/{speaker}.xml")
        part = ElementTree.Element("corpus", name=speaker)
        recording = add(part, "recording", name="session", audio=f"{speaker}.wav")
        for spoken, start, end in _save_joined(own, root / "parts" / f"{speaker}.wav"):
            segment = add(recording, "segment", name=spoken.name, start=str(start), end=str(end))
            add(segment, "speaker", name=speaker)
            add(segment, "orth").text = f" {spoken.text} "
        ElementTree.ElementTree(part).write(root / "parts" / f"{speaker}.xml", "utf-8", True)
    ElementTree.ElementTree(corpus).write(root / "all.corpus", "utf-8", True)
    return root / "all.corpus"


# Each returns the path to give to asrkit.
WRITERS: dict[str, Callable[[Sequence[Spoken], Path], Path]] = {
    "folder": write_folder,
    "table": write_table,
    "kaldi": write_kaldi,
    "lhotse": write_lhotse,
    "bliss": write_bliss,
}


def _by_speaker(utterances: Sequence[Spoken]) -> Iterator[tuple[str, list[Spoken]]]:
    ordered = sorted(utterances, key=lambda each: each.speaker)
    return ((speaker, list(own)) for speaker, own in groupby(ordered, lambda each: each.speaker))


def _save_joined(utterances: list[Spoken], path: Path) -> list[_Segment]:
    _save(np.concatenate([part for each in utterances for part in (_GAP, each.samples)]), path)
    ends = np.cumsum([len(_GAP) + len(each.samples) for each in utterances]).tolist()
    return [
        _Segment(each, (end - len(each.samples)) / RATE, end / RATE)
        for each, end in zip(utterances, ends, strict=True)
    ]


def _save(samples: np.ndarray, path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples, RATE, "PCM_16")
    return path


def _write_lines(path: Path, lines: list[str]) -> None:
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
