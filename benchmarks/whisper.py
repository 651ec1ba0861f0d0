"""The English models beside Whisper, on a tenth of a part of LibriSpeech, or on children.

    python -m benchmarks.whisper mini_librispeech/dev-clean-2 [--fault telephone]
    python -m benchmarks.whisper speechocean762/train --children

Each has one thread and its default settings, and gets each file alone. Whisper decodes greedily, as
English, by transformers. Case and punctuation are ignored; a number in digits counts as an error.
"""

import argparse
from pathlib import Path

import torch
from transformers import WhisperForConditionalGeneration, WhisperProcessor

from asrkit import Recognizer
from asrkit.io.text import read_lines
from asrkit.kernels.parallel import thread_budget
from asrkit.lang.normalization import Normalizer
from asrkit.model.ready import ENGLISH, LARGE_ENGLISH
from benchmarks.comparing import FAULTS, RATE, Speech, System, as_files, compare, read_part
from benchmarks.little_speech import read_kaldi

_ADULT_AGE = 18


def whisper(name: str) -> System:
    processor, normalize = WhisperProcessor.from_pretrained(name), Normalizer()
    model = WhisperForConditionalGeneration.from_pretrained(name)

    @torch.no_grad()
    def transcribe(speech: Speech) -> list[str]:
        texts = []
        for samples in speech.values():
            mels = processor(samples, sampling_rate=RATE, return_tensors="pt").input_features
            [tokens] = model.generate(mels, language="en", task="transcribe")
            texts.append(
                " ".join(normalize(str(processor.decode(tokens, skip_special_tokens=True))))
            )
        return texts

    return transcribe


def read_children(folder: Path) -> tuple[list[Path], dict[str, list[str]]]:
    """The children among every eighth speaker, whom `make en-us-large` leaves out."""
    ages = dict(line.split() for _, line in read_lines(folder / "spk2age"))
    tested = [each for each in sorted(ages)[4::8] if int(ages[each]) < _ADULT_AGE]
    rows = [row for row in read_kaldi(folder) if row.speaker in tested]
    return [row.path for row in rows], {row.path.stem: row.text.split() for row in rows}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--children", action="store_true", help="the corpus is speechocean762's")
    parser.add_argument("--fault", choices=list(FAULTS), default="none")
    parser.add_argument("--models", nargs="*", default=[LARGE_ENGLISH, ENGLISH])
    parser.add_argument("--peers", nargs="*", default=["tiny", "base"], help="sizes of Whisper")
    options = parser.parse_args()
    files, said = (read_children if options.children else read_part)(options.corpus)
    with thread_budget(1):
        systems = {model: as_files(Recognizer.load(model)) for model in options.models}
        systems |= {f"whisper-{size}": whisper(f"openai/whisper-{size}") for size in options.peers}
        compare(systems, files if options.children else files[::10], said, FAULTS[options.fault])


if __name__ == "__main__":
    main()
