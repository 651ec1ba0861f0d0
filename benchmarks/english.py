"""The ready model beside pocketsphinx and its own English model, with one language model.

    python -m benchmarks.english mini_librispeech/dev-clean-2 LM [--every 10]

Each has one thread, its default settings and its own lexicon.
"""

import argparse
import gzip
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pocketsphinx

from asrkit import Recognizer
from asrkit.kernels.parallel import thread_budget
from asrkit.model.ready import ENGLISH
from benchmarks.comparing import RATE, Speech, System, compare, read_part


def ours(lm: Path, by_speaker: bool) -> System:
    recognizer = Recognizer.load(ENGLISH).with_lm(lm)

    def transcribe(speech: Speech) -> list[str]:
        speakers = [by_speaker or name for name in speech]
        found = recognizer.transcribe(speech.values(), sample_rate=RATE, speakers=speakers, jobs=1)
        return [each.text for each in found]

    return transcribe


def peer(lm: Path) -> System:
    with TemporaryDirectory() as folder:
        plain = Path(folder, "lm.arpa")
        plain.write_bytes(
            gzip.decompress(lm.read_bytes()) if lm.suffix == ".gz" else lm.read_bytes()
        )
        decoder = pocketsphinx.Decoder(lm=str(plain), samprate=RATE, loglevel="ERROR")

    def transcribe(samples: np.ndarray) -> str:
        decoder.start_utt()
        decoder.process_raw((32767 * samples.clip(-1, 1)).astype("<i2").tobytes(), full_utt=True)
        decoder.end_utt()
        return "" if decoder.hyp() is None else decoder.hyp().hypstr

    return lambda speech: list(map(transcribe, speech.values()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path, help="a part of LibriSpeech")
    parser.add_argument("lm", type=Path)
    parser.add_argument("--every", type=int, default=1, help="take one utterance in this many")
    options = parser.parse_args()
    files, said = read_part(options.corpus)
    with thread_budget(1):
        systems = {
            "pocketsphinx, each file alone": peer(options.lm),
            "en-us, each file alone": ours(options.lm, by_speaker=False),
            "en-us, by speaker": ours(options.lm, by_speaker=True),
        }
        compare(systems, files[:: options.every], said)


if __name__ == "__main__":
    main()
