"""An English model beside Whisper, on every tenth utterance of a part of LibriSpeech.

    python -m benchmarks.whisper MODEL mini_librispeech/dev-clean-2 [--peers tiny base]

Each has one thread and its default settings, and gets each file alone. Whisper decodes greedily, as
English, by transformers. Case and punctuation are ignored; a number in digits counts as an error.
"""

import argparse
from pathlib import Path

import torch
from transformers import WhisperForConditionalGeneration, WhisperProcessor

from asrkit import Recognizer
from asrkit.kernels.parallel import thread_budget
from asrkit.lang.normalization import Normalizer
from benchmarks.comparing import RATE, Speech, System, compare, read_part


def ours(model: str) -> System:
    recognizer = Recognizer.load(model)
    return lambda speech: [
        recognizer.transcribe(samples, sample_rate=RATE, jobs=1).text for samples in speech.values()
    ]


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="with a language model")
    parser.add_argument("corpus", type=Path, help="a part of LibriSpeech")
    parser.add_argument("--peers", nargs="*", default=["tiny", "base"], help="sizes of Whisper")
    options = parser.parse_args()
    files, said = read_part(options.corpus)
    with thread_budget(1):
        systems = {f"whisper-{size}": whisper(f"openai/whisper-{size}") for size in options.peers}
        compare({options.model: ours(options.model), **systems}, files[::10], said)


if __name__ == "__main__":
    main()
