"""`asrkit train` with and without an encoder or a network, on little speech, and the WER of each.

python -m benchmarks.little_speech librispeech MINI_LIBRISPEECH OUT [key=value ...] --minutes 10 60
python -m benchmarks.little_speech speakers KALDI_DIR OUT [key=value ...]
python -m benchmarks.little_speech sets DIR OUT [key=value ...]

"librispeech" trains on utterances spread evenly over train-clean-5, and tests on every tenth of
dev-clean-2. "speakers" tests on every eighth speaker. "sets" takes DIR/train and DIR/test.
"""

import argparse
import csv
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import soundfile

from asrkit.io.text import read_lines
from benchmarks.commands import measured

_FLAGS = {"gmm": [], "network": ["--network"], "start": ["--start", "en-us"]}


class Row(NamedTuple):
    path: Path
    text: str
    speaker: str


def read_librispeech(folder: Path) -> list[Row]:
    """In the order of their ids. A speaker is one reader."""
    rows = {}
    for listing in folder.rglob("*.trans.txt"):
        for _, line in read_lines(listing):
            name, text = line.split(maxsplit=1)
            rows[name] = Row(next(listing.parent.glob(f"{name}.*")), text, name.split("-")[0])
    return [rows[name] for name in sorted(rows)]


def read_kaldi(folder: Path) -> list[Row]:
    audio, texts, speakers = (
        dict(line.split(maxsplit=1) for _, line in read_lines(folder / name))
        for name in ("wav.scp", "text", "utt2spk")
    )
    return [Row(folder.parent / audio[name], texts[name], speakers[name]) for name in sorted(texts)]


def write_table(rows: list[Row], path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, delimiter="\t").writerows([Row._fields, *rows])
    return path


def tasks(options: argparse.Namespace) -> Iterator[tuple[str, list[Row], list[Row]]]:
    """Each task's name, and what it trains and tests on."""
    folder = options.corpus.absolute()
    if options.kind == "sets":
        yield folder.name, read_kaldi(folder / "train"), read_kaldi(folder / "test")
    elif options.kind == "speakers":
        rows = read_kaldi(folder)
        tested = set(sorted({row.speaker for row in rows})[4::8])
        train = [row for row in rows if row.speaker not in tested]
        yield "speakers", train, [row for row in rows if row.speaker in tested]
    else:
        rows = read_librispeech(next(folder.rglob("train-clean-5")))
        test = read_librispeech(next(folder.rglob("dev-clean-2")))[::10]
        seconds = sum(soundfile.info(row.path).duration for row in rows)
        for minutes in options.minutes:
            count = round(len(rows) * 60 * minutes / seconds)
            yield f"{minutes}min", [rows[i * len(rows) // count] for i in range(count)], test


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kind", choices=["librispeech", "speakers", "sets"])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("out", type=Path, help="a folder for the runs")
    parser.add_argument("overrides", nargs="*", help="settings for every run")
    parser.add_argument("--minutes", type=int, nargs="+", default=[10, 60])
    parser.add_argument("--encoder", default="openai/whisper-base")
    parser.add_argument("--systems", nargs="+", default=["gmm", "encoder"], help="network, start")
    options = parser.parse_intermixed_args()
    print(
        "| Task | System | Test WER | 95% interval | Seconds | GB |\n|---|---|---|---|---|---|",
        flush=True,
    )
    for name, train, test in tasks(options):
        folder = options.out / name
        command = ["train", write_table(train, folder / "train.tsv")]
        command += ["--test", write_table(test, folder / "test.tsv")]
        command += [f"cache={options.out / 'cache'}", *options.overrides]
        for system in options.systems:
            flags = (_FLAGS | {"encoder": ["--encoder", options.encoder]})[system]
            cost = measured(*command, "--out", folder / system, *flags, output=sys.stderr)
            stages = json.loads((folder / system / "results.json").read_bytes())["stages"]
            scores = stages["final"]["decode"]["test"]
            low, high = scores["wer_interval"]
            figures = f"{scores['wer']:.2f} | {low:.1f} to {high:.1f} | {cost.seconds:.0f}"
            print(f"| {name} | {system} | {figures} | {cost.peak_bytes / 1e9:.1f} |", flush=True)


if __name__ == "__main__":
    main()
