"""The ready model beside pocketsphinx and its own English model, with one language model.

    python -m benchmarks.english mini_librispeech/dev-clean-2 LM [--every 10]

Each has one thread, its default settings and its own lexicon. They take turns, a speaker at a time,
so that a machine whose speed drifts favours none. Times are CPU seconds, without loading the model
or reading the audio.
"""

import argparse
import gzip
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pocketsphinx

from asrkit import Recognizer
from asrkit.io.audio import read_audio
from asrkit.kernels.parallel import thread_budget
from asrkit.model.ready import ENGLISH
from asrkit.scoring.error_rate import score
from asrkit.scoring.transcripts import read_transcripts

_RATE = 16000

Speech = dict[str, np.ndarray]  # of one speaker, by id
System = Callable[[Speech], list[str]]


def ours(lm: Path, by_speaker: bool) -> System:
    recognizer = Recognizer.load(ENGLISH).with_lm(lm)

    def transcribe(speech: Speech) -> list[str]:
        speakers = [by_speaker or name for name in speech]
        found = recognizer.transcribe(speech.values(), sample_rate=_RATE, speakers=speakers, jobs=1)
        return [each.text for each in found]

    return transcribe


def peer(lm: Path) -> System:
    with TemporaryDirectory() as folder:
        plain = Path(folder, "lm.arpa")
        plain.write_bytes(
            gzip.decompress(lm.read_bytes()) if lm.suffix == ".gz" else lm.read_bytes()
        )
        decoder = pocketsphinx.Decoder(lm=str(plain), samprate=_RATE, loglevel="ERROR")

    def transcribe(samples: np.ndarray) -> str:
        decoder.start_utt()
        decoder.process_raw((32767 * samples.clip(-1, 1)).astype("<i2").tobytes(), full_utt=True)
        decoder.end_utt()
        return "" if decoder.hyp() is None else decoder.hyp().hypstr

    return lambda speech: list(map(transcribe, speech.values()))


def compare(systems: dict[str, System], files: list[Path], said: dict[str, list[str]]) -> None:
    heard = {title: dict[str, list[str]]() for title in systems}
    spent, seconds = dict.fromkeys(systems, 0.0), 0.0
    for system in systems.values():
        system({"warm-up": read_audio(files[0], _RATE)})
    for folder in dict.fromkeys(path.parent for path in files):
        speech = {path.stem: read_audio(path, _RATE) for path in files if path.parent == folder}
        seconds += sum(map(len, speech.values())) / _RATE
        for title, system in systems.items():
            started = time.process_time()
            heard[title] |= dict(zip(speech, map(str.split, system(speech)), strict=True))
            spent[title] += time.process_time() - started
    for title, hypotheses in heard.items():
        counts = score({name: said[name] for name in hypotheses}, hypotheses)
        speed = spent[title] / seconds
        print(f"{title}: WER {counts.wer:.2f} of {counts.words} words, {speed:.3f}× real time")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path, help="a part of LibriSpeech")
    parser.add_argument("lm", type=Path)
    parser.add_argument("--every", type=int, default=1, help="take one utterance in this many")
    options = parser.parse_args()
    said: dict[str, list[str]] = {}
    for path in options.corpus.rglob("*.trans.txt"):
        said |= read_transcripts(path)
    files = sorted(path for path in options.corpus.rglob("*.*") if path.stem in said)
    with thread_budget(1):
        systems = {
            "pocketsphinx, each file alone": peer(options.lm),
            "en-us, each file alone": ours(options.lm, by_speaker=False),
            "en-us, by speaker": ours(options.lm, by_speaker=True),
        }
        compare(systems, files[:: options.every], said)


if __name__ == "__main__":
    main()
