"""A ready model on LibriSpeech or on digits: as files, as streams, and beside pocketsphinx.

    python -m benchmarks.english mini_librispeech/dev-clean-2 [--streams] [--fault noise]
    python -m benchmarks.english mini_librispeech/dev-clean-2 --lm ARPA --peer
    python -m benchmarks.english free-spoken-digits --digits --streams --peer

Each has one thread, its default settings and its own lexicon, and gets each file alone.
"""

import argparse
import gzip
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pocketsphinx
from rapidfuzz.distance import Levenshtein

from asrkit import Recognizer, Transcript
from asrkit.kernels.parallel import thread_budget
from asrkit.model.ready import ENGLISH
from asrkit.scoring.error_rate import matching_words
from benchmarks.comparing import (
    DIGIT_GRAMMAR,
    DIGITS,
    FAULTS,
    RATE,
    Speech,
    System,
    as_streams,
    compare,
    read_part,
)

_CONFIDENCES = [0, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 1]


def peer(lm: Path | None, grammar: str | None) -> System:
    with TemporaryDirectory() as folder:
        path, words = Path(folder, "words"), {}
        if grammar:
            path.write_text(grammar.replace("; ", ";\n"))
            words["jsgf"] = str(path)
        elif lm:
            path.write_bytes((gzip.decompress if lm.suffix == ".gz" else bytes)(lm.read_bytes()))
            words["lm"] = str(path)
        decoder = pocketsphinx.Decoder(**words, samprate=RATE, loglevel="FATAL")

    def transcribe(samples: np.ndarray) -> str:
        decoder.start_utt()
        decoder.process_raw((32767 * samples.clip(-1, 1)).astype("<i2").tobytes(), full_utt=True)
        decoder.end_utt()
        return "" if decoder.hyp() is None else decoder.hyp().hypstr

    return lambda speech: list(map(transcribe, speech.values()))


def tell_confidences(heard: dict[str, Transcript], said: dict[str, list[str]]) -> None:
    confidences, is_right = [], []
    for name in heard.keys() & said.keys():
        found = [word.text for word in heard[name].words]
        edits = Levenshtein.editops(matching_words(said[name]), matching_words(found))
        wrong = {each.dest_pos for each in edits if each.tag != "delete"}
        confidences += [word.confidence for word in heard[name].words]
        is_right += [place not in wrong for place in range(len(found))]
    counts, edges = np.histogram(confidences, _CONFIDENCES)
    right = np.histogram(confidences, _CONFIDENCES, weights=np.array(is_right, int))[0]
    for low, high, count, own in zip(edges, edges[1:], counts, right, strict=False):
        print(f"confidence {low:.2f} to {high:.2f}: {own} of {count} words are right")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path, help="a part of LibriSpeech")
    parser.add_argument("--digits", action="store_true", help="or clips named DIGIT_SPEAKER_TAKE")
    parser.add_argument("--model", default=ENGLISH)
    parser.add_argument("--lm", type=Path, help="in place of each system's own")
    parser.add_argument("--fault", choices=list(FAULTS), default="none")
    parser.add_argument("--streams", action="store_true")
    parser.add_argument("--peer", action="store_true")
    parser.add_argument("--every", type=int, default=1, help="take one utterance in this many")
    options = parser.parse_args()
    recognizer, heard = Recognizer.load(options.model), dict[str, Transcript]()
    if options.digits:
        files, recognizer = (
            sorted(options.corpus.rglob("?_*")),
            recognizer.with_grammar(DIGIT_GRAMMAR),
        )
        said = {path.stem: [DIGITS[int(path.name[0])]] for path in files}
    else:
        files, said = read_part(options.corpus)
        recognizer = recognizer.with_lm(options.lm) if options.lm else recognizer

    def as_files(speech: Speech) -> list[str]:
        for name, samples in speech.items():
            heard[name] = recognizer.transcribe(samples, sample_rate=RATE, jobs=1)
        return [heard[name].text for name in speech]

    with thread_budget(1):
        systems: dict[str, System] = {"files": as_files}
        if options.streams:
            systems["streams"] = as_streams(recognizer)
        if options.peer:
            systems["pocketsphinx"] = peer(options.lm, DIGIT_GRAMMAR if options.digits else None)
        compare(systems, files[:: options.every], said, FAULTS[options.fault])
    tell_confidences(heard, said)


if __name__ == "__main__":
    main()
