"""Streams against unadapted batch decoding: word errors, and the time that each chunk takes.

Each utterance is streamed alone, against batch decoding with its own cepstral mean. Then each
speaker's utterances are one stream with a pause between them, against the speaker's mean.
"""

import argparse
import gc
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from lhotse import CutSet, MonoCut

from asrkit import Recognizer, Transcript
from asrkit.data.corpus import load_waveform
from asrkit.decoding.decoder import Decoder
from asrkit.decoding.transcript import read_transcript
from asrkit.features.batch import Batch
from asrkit.kernels.parallel import thread_budget
from asrkit.lattice.header import Utterance
from asrkit.scoring.error_rate import count_errors, total
from asrkit.speech.noise import find_speech
from benchmarks.commands import exit_on_error

CHUNK_SECONDS = 0.1
OTHER_CHUNK_SAMPLES = 37, 1000, 4096, 1 << 30
_COMPARED_UTTERANCES = 5  # that are also streamed in those sizes


class Spoken(NamedTuple):
    speaker: str
    words: list[str]
    samples: np.ndarray


@dataclass
class Timings:
    """Milliseconds by the clock and of this thread's CPU, for each kind of call."""

    calls: dict[str, list[tuple[float, float]]] = field(default_factory=dict)

    def measure(
        self, kind: str, call: Callable[..., list[Transcript]], *chunk: np.ndarray
    ) -> list[Transcript]:
        wall, cpu = time.perf_counter(), time.thread_time()
        ended = call(*chunk)
        spent = 1000 * (time.perf_counter() - wall), 1000 * (time.thread_time() - cpu)
        self.calls.setdefault(kind, []).append(spent)
        if ended and chunk:
            self.calls.setdefault("those that end an utterance", []).append(spent)
        return ended

    def lines(self) -> Iterator[str]:
        yield "| Call | Count | Clock ms: median, 99%, max | CPU ms | Over 30 ms by the clock |"
        yield "|---|---|---|---|---|"
        for kind, calls in sorted(self.calls.items(), key=lambda item: item[0] == "finish()"):
            figures = np.percentile(calls, [50, 99, 100], axis=0).T
            cells = " | ".join(", ".join(f"{value:.1f}" for value in row) for row in figures)
            yield f"| {kind} | {len(calls)} | {cells} | {sum(wall > 30 for wall, _ in calls)} |"


def load_speakers(run: Path, name: str, count: int | None, rate: int) -> list[list[Spoken]]:
    """About `count` utterances, the first few of speakers from all over the set."""
    cuts = sorted(CutSet.from_file(run / f"data/{name}.cuts.jsonl"), key=_speaker)
    speakers = [list(group) for _, group in groupby(cuts, _speaker)]
    if count is not None and count < len(cuts):
        each = max(min(count, 4), count // len(speakers))
        places = np.linspace(0, len(speakers) - 1, min(-(-count // each), len(speakers)))
        speakers = [speakers[place][:each] for place in places.astype(int)]
    return [
        [Spoken(_speaker(c), c.supervisions[0].text.split(), load_waveform(c, rate)) for c in group]
        for group in speakers
    ]


def _speaker(cut: MonoCut) -> str:
    return cut.supervisions[0].speaker


def batch_words(decoder: Decoder, utterances: list[Spoken]) -> list[str]:
    """The unadapted words of utterances that share one cepstral mean."""
    extractor = decoder.model.extractor
    audible = (find_speech(u.samples, extractor.config.sample_rate) for u in utterances)
    features, lengths = extractor([torch.from_numpy(each.samples) for each in audible])
    scores, *_ = decoder.acoustic.scores(Batch(features, lengths, np.zeros(len(lengths), int)))
    lattices = filter(None, decoder.word_lattices(scores))
    return words_of([read_transcript(decoder.header, Utterance("", ""), each) for each in lattices])


def streamed(
    recognizer: Recognizer, samples: np.ndarray, size: int, timings: Timings
) -> list[Transcript]:
    stream, ended = recognizer.stream(), []
    for start in range(0, len(samples), size):
        ended += timings.measure("100 ms chunks", stream.feed, samples[start : start + size])
    return ended + timings.measure("finish()", stream.finish)


def words_of(transcripts: list[Transcript]) -> list[str]:
    return [word.text for transcript in transcripts for word in transcript.words]


def joined(utterances: list[Spoken], rate: int) -> np.ndarray:
    """After each comes a second of its own background: its quietest 0.1 s, back and forth."""
    parts = []
    for utterance in utterances:
        size = min(rate // 10, len(utterance.samples))
        blocks = utterance.samples[: len(utterance.samples) // size * size].reshape(-1, size)
        quietest = blocks[blocks.std(axis=1).argmin()]
        parts += [utterance.samples, np.pad(quietest, (0, rate - size), "symmetric")]
    return np.concatenate(parts)


def compare(
    recognizer: Recognizer, groups: list[list[Spoken]], timings: Timings, join: bool
) -> str:
    decoder, rate = recognizer._decoder, recognizer.stream().sample_rate
    batch, live, ends = [], [], 0
    for group in groups:
        said = [word for utterance in group for word in utterance.words]
        samples = joined(group, rate) if join else group[0].samples
        transcripts = streamed(recognizer, samples, round(CHUNK_SECONDS * rate), timings)
        batch.append(count_errors(said, batch_words(decoder, group)))
        live.append(count_errors(said, words_of(transcripts)))
        ends += len(transcripts)
    before, after = total(batch).wer, total(live).wer
    return f"{before:.2f} | {after:.2f} | {after - before:+.2f} | {ends}"


def report(recognizer: Recognizer, run: Path, name: str, count: int | None) -> Iterator[str]:
    opening = []
    for _ in range(2):
        start, rate = time.perf_counter(), recognizer.stream().sample_rate
        opening.append(time.perf_counter() - start)
    speakers, timings = load_speakers(run, name, count, rate), Timings()
    gc.collect()  # or the full collection that loading the corpus made due lands in some chunk
    alone = [[utterance] for speaker in speakers for utterance in speaker]
    words = sum(len(utterance.words) for [utterance] in alone)
    yield f"{len(alone)} utterances, {len(speakers)} speakers, {words} words"
    yield f"Opening the first stream: {opening[0]:.2f} s; the next: {1000 * opening[1]:.1f} ms\n"
    yield "| One stream for each | Batch WER | Stream WER | Difference | Utterances found |"
    yield "|---|---|---|---|---|"
    yield f"| utterance | {compare(recognizer, alone, timings, join=False)} |"
    yield f"| speaker | {compare(recognizer, speakers, timings, join=True)} |\n"
    yield from timings.lines()
    samples = joined(speakers[0][:_COMPARED_UTTERANCES], rate)
    results = [streamed(recognizer, samples, size, Timings()) for size in OTHER_CHUNK_SAMPLES]
    verdict = "equal" if all(each == results[0] for each in results) else "NOT EQUAL"
    yield f"\nWords, times and confidences in chunks of {OTHER_CHUNK_SAMPLES} samples: {verdict}"


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.streaming", description=__doc__)
    parser.add_argument("run", type=Path, help="the `out` folder of a finished run")
    parser.add_argument("--stage", default="tri3")
    parser.add_argument("--model", help="a folder or en-us, in place of the stage's model")
    parser.add_argument("--lm", type=Path, help="an ARPA file, in place of the model's")
    parser.add_argument("--set", default="test")
    parser.add_argument("--utterances", type=int, help="by default, all")
    parser.add_argument("--rescore-lm", type=Path, help="an ARPA file")
    options = parser.parse_args()
    with exit_on_error(), thread_budget(1):
        recognizer = Recognizer.load(options.model or options.run / options.stage / "model")
        if options.lm:
            recognizer = recognizer.with_lm(options.lm)
        if options.rescore_lm:
            recognizer = recognizer.with_rescoring(options.rescore_lm)
        for line in report(recognizer, options.run, options.set, options.utterances):
            print(line, flush=True)


if __name__ == "__main__":
    main()
