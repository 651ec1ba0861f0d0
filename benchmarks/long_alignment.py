"""`asrkit align` on one long recording: time, memory, and agreement with its single utterances.

python -m benchmarks.long_alignment MODEL LibriSpeech/dev-clean-2

The single utterances go first, adapted by chapter, so the G2P model is cached when the clock runs.
"""

import argparse
import json
import tempfile
import time
from itertools import groupby, islice
from pathlib import Path
from typing import Any

import numpy as np

from asrkit.lang.numerals import readings
from benchmarks.commands import measured
from benchmarks.long_audio import Joined, utterances_of, write_joined

_TOLERANCE = 0.05 + 1e-6
_UNTRANSCRIBED_UTTERANCES, _UNSAID_WORDS = 6, 500


def chapter_of(utterance: str) -> str:
    return utterance.rpartition("-")[0]


def run_align(model: Path, corpus: Path, jobs: int) -> dict[str, Any]:
    """Print what the command took, and return each utterance's JSON by its file's name."""
    out = corpus.with_name(f"{corpus.name}-aligned")
    command = "align", model, corpus, "--out", out, "--format", "json", "--jobs", jobs
    seconds, cpu_seconds, peak = measured(*command)
    print(f"{corpus.name}: {seconds:.1f} s, {cpu_seconds:.1f} s of CPU, peak {peak / 1e9:.2f} GB")
    files = (path for path in out.rglob("*.json") if not path.name.startswith("."))
    return {path.stem: json.loads(path.read_bytes())["utterances"][0] for path in files}


def edges(utterance: dict[str, Any]) -> np.ndarray:
    return np.array([(word["start"], word["end"]) for word in utterance["words"]])


def damaged(joined: list[Joined], spare_words: list[str]) -> list[Joined]:
    """Without the text of some utterances a third of the way in, and with unsaid text later."""
    first, second = len(joined) // 3, 2 * len(joined) // 3
    kept = joined[:first] + joined[first + _UNTRANSCRIBED_UTTERANCES : second]
    return [*kept, Joined("", 0.0, 0.0, spare_words[-_UNSAID_WORDS:]), *joined[second:]]


def typed(joined: list[Joined]) -> tuple[str, np.ndarray]:
    """The text with labels, time stamps, marks and numerals, and the words that each token has."""
    numbers = {tuple(readings(str(n), "en")[0]): str(n) for n in range(100)}
    lines, sizes = [], []
    for name, start, _, words in joined:
        tokens, rest = [], [word.lower() for word in words]
        while rest:
            size = 2 if len(rest) > 1 and tuple(rest[:2]) in numbers else 1
            tokens.append(numbers.get(tuple(rest[:size]), rest[0]))
            sizes.append(size)
            rest = rest[size:]
        stamp = time.strftime("%H:%M:%S", time.gmtime(start))
        lines.append(
            f"[{stamp}] Speaker {name.partition('-')[0]}: {' '.join(tokens).capitalize()}."
        )
    return "\n".join(lines), np.array(sizes)


def compare_typed(
    model: Path, whole: Path, joined: list[Joined], clean: np.ndarray, jobs: int
) -> None:
    text, sizes = typed(joined)
    (folder := whole.with_name("typed")).mkdir()
    (folder / "joined.wav").symlink_to(whole / "joined.wav")
    (folder / "joined.txt").write_text(text, "utf-8")
    result, ends = run_align(model, folder, jobs)["joined"], np.cumsum(sizes)
    expected = np.column_stack([clean[ends - sizes, 0], clean[ends - 1, 1]])
    is_near = (abs(edges(result) - expected) <= _TOLERANCE).all(1)
    is_numeral = np.array([word["text"][0].isdigit() for word in result["words"]])
    print(f"typed words within 50 ms of the clean text's: {100 * is_near.mean():.2f}%")
    print(f"of its numerals: {is_near[is_numeral].sum()} of {is_numeral.sum()}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("part", type=Path, help="a LibriSpeech part's folder")
    parser.add_argument("--seconds", type=float, default=3600)
    parser.add_argument("--per-chapter", type=int, help="take only so many utterances of each")
    parser.add_argument("--damage", action="store_true", help="drop some text, and add some")
    parser.add_argument("--typed", action="store_true", help="also align it as people type")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    everything = list(utterances_of(options.part))
    chapters = groupby(everything, lambda utterance: chapter_of(utterance[0]))
    chosen = (each for _, own in chapters for each in islice(own, options.per_chapter))
    paths = {name: path for name, path, _ in everything}

    with tempfile.TemporaryDirectory() as scratch:
        whole, single = Path(scratch, "recording"), Path(scratch, "utterances")
        whole.mkdir()
        joined = write_joined(chosen, options.seconds, whole / "joined.wav")
        for name, _, _, words in joined:
            link = single / chapter_of(name) / paths[name].name
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(paths[name].resolve())
            link.with_suffix(".txt").write_text(" ".join(words), "utf-8")
        print(f"{joined[-1].end_seconds:.0f} s in {len(joined)} utterances", flush=True)
        if options.damage:
            joined = damaged(joined, [word for _, _, words in everything for word in words])
        (whole / "joined.txt").write_text("\n".join(" ".join(u.words) for u in joined), "utf-8")
        singles = run_align(options.model, single, options.jobs)
        result = run_align(options.model, whole, options.jobs)["joined"]
        if options.typed:
            compare_typed(options.model, whole, joined, edges(result), options.jobs)

    found = edges(result)
    is_said = np.array([bool(each.id) for each in joined for _ in each.words])
    expected = np.vstack([edges(singles[u.id]) + u.start_seconds for u in joined if u.id])
    errors, is_placed = np.abs(found[is_said] - expected), found[:, 0] < found[:, 1]
    print(f"word edges within 50 ms: {100 * np.mean(errors <= _TOLERANCE):.2f}% of {errors.size}")
    print(f"more than 0.5 s away: {np.count_nonzero(errors > 0.5)}")
    print(f"said but not found: {np.count_nonzero(is_said & ~is_placed)} words")
    print(f"placed but not said: {np.count_nonzero(is_placed & ~is_said)} of {(~is_said).sum()}")
    suspects = sum(each["is_suspect"] for each in singles.values())
    print(f"suspect utterances: {suspects}; problems in the recording: {len(result['problems'])}")
    print(*result["problems"], sep="\n")


if __name__ == "__main__":
    main()
