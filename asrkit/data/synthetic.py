"""A small corpus of synthetic speech, digits and commands, for trying asrkit with no download."""

import argparse
import io
import math
import random
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from asrkit.data import espeak
from asrkit.data.folders import make_folder_once
from asrkit.errors import AsrkitError, require
from asrkit.io.audio import as_waveform

NAME = "synthetic"
SAMPLE_RATE = 16000

DIGITS = {
    "ZERO": "Z IY R OW",
    "ONE": "W AH N",
    "TWO": "T UW",
    "THREE": "TH R IY",
    "FOUR": "F AO R",
    "FIVE": "F AY V",
    "SIX": "S IH K S",
    "SEVEN": "S EH V AH N",
    "EIGHT": "EY T",
    "NINE": "N AY N",
}
COMMANDS = {
    "ENTER": "EH N T ER",
    "ERASE": "IH R EY S",
    "HELP": "HH EH L P",
    "REPEAT": "R IH P IY T",
    "START": "S T AA R T",
    "STOP": "S T AA P",
    "YES": "Y EH S",
}
PRONUNCIATIONS = DIGITS | COMMANDS

# eSpeak NG's variants, less those that whisper, croak or sound like robots, and most near-copies.
# Test voices are taken from the front, so they stay the same whatever the size of the training set.
_VOICE_NAMES = """
    f2 m3 linda Michael steph john Annie victor
    f1 f3 f4 f5 m1 m2 m4 m5 m6 m7 m8 Alex Andrea Andy Denis Diogo Gene Henrique Hugo Jacky Lee
    Mario Mike Nguyen anika antonio aunty belinda boris ed grandma grandpa gustave iven klatt max
    michel norbert shelby steph2 marcelo miguel paul pedro quincy rob robert sandro travis zac
"""
VOICES = _VOICE_NAMES.split()


class _Utterance(NamedTuple):
    name: str
    speaker: str
    prompt: espeak.Prompt


def synthesise_corpus(
    root: Path, *, train_voices: int = 40, test_voices: int = 8, utterances_per_voice: int = 12
) -> None:
    """Write the corpus in the Sphinx layout, the same every time, unless it is already there."""
    require(
        min(train_voices, test_voices, utterances_per_voice) > 0
        and train_voices + test_voices <= len(VOICES),
        f"Ask for at least one utterance and one voice in each set, and {len(VOICES)} voices in "
        "all at most.",
    )
    voices = {"train": VOICES[test_voices:][:train_voices], "test": VOICES[:test_voices]}
    write = partial(_write_corpus, voices, utterances_per_voice)
    make_folder_once(root, f"etc/{NAME}_train.fileids", write)


def _write_corpus(voices: dict[str, list[str]], count: int, root: Path) -> None:
    (root / "etc").mkdir()
    for name, variants in voices.items():
        _write_set(root, name, [item for variant in variants for item in _script(variant, count)])
    lexicon = [f"{word} {phones}" for word, phones in sorted(PRONUNCIATIONS.items())]
    _write_list(root, ".dic", lexicon)
    _write_list(root, ".filler", ["<s> SIL", "</s> SIL", "<sil> SIL"])
    _write_list(root, ".lm", _word_loop_arpa())


def _script(variant: str, count: int) -> list[_Utterance]:
    """What one voice says: strings of digits, most of them after a command."""
    generator = random.Random(variant)
    speaker = variant.lower()
    rate, pitch = generator.randint(140, 180), generator.randint(35, 65)
    utterances = []
    for number in range(1, count + 1):
        words = generator.choices(list(COMMANDS), k=generator.randint(0, 2))
        words += generator.choices(list(DIGITS), k=generator.randint(2, 6))
        prompt = espeak.Prompt(
            text=" ".join(words).lower(),
            voice=f"en-us+{variant}",
            rate=rate + generator.randint(-15, 15),
            pitch=pitch + generator.randint(-8, 8),
        )
        utterances.append(_Utterance(f"{speaker}-{number:03d}", speaker, prompt))
    return utterances


def _write_set(root: Path, name: str, utterances: list[_Utterance]) -> None:
    fileids = [f"{name}/{item.speaker}/{item.name}" for item in utterances]
    generator = np.random.default_rng(list(name.encode()))
    spoken = espeak.speak([item.prompt for item in utterances])
    for fileid, samples in zip(fileids, spoken, strict=True):
        _write_wav(root / "wav" / f"{fileid}.wav", _as_recorded(samples, generator))
    transcripts = [f"<s> {item.prompt.text.upper()} </s> ({item.name})" for item in utterances]
    _write_list(root, f"_{name}.fileids", fileids)
    _write_list(root, f"_{name}.transcription", transcripts)


def _as_recorded(samples: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Add pauses and a noise floor. Digital silence would give Gaussians of no variance."""
    speech = as_waveform(samples, espeak.SAMPLE_RATE, SAMPLE_RATE)
    speech *= generator.uniform(0.3, 0.6) / np.abs(speech).max()
    before, after = (generator.uniform(0.15, 0.35, 2) * SAMPLE_RATE).astype(int)
    padded = np.pad(speech, (before, after))
    return padded + generator.normal(0.0, generator.uniform(0.0005, 0.0015), len(padded))


def _word_loop_arpa() -> list[str]:
    """A unigram model in which all words are equally likely."""
    end_probability = 0.2
    word_score = math.log10((1 - end_probability) / len(PRONUNCIATIONS))
    unigrams = ["-99\t<s>", f"{math.log10(end_probability):.6f}\t</s>"]
    unigrams += [f"{word_score:.6f}\t{word}" for word in sorted(PRONUNCIATIONS)]
    return ["\\data\\", f"ngram 1={len(unigrams)}", "", "\\1-grams:", *unigrams, "", "\\end\\"]


def _write_wav(path: Path, samples: np.ndarray) -> None:
    content = io.BytesIO()  # so that a full disk is an OSError, which libsndfile's errors are not
    soundfile.write(content, samples, SAMPLE_RATE, "PCM_16", format="WAV")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.getvalue())


def _write_list(root: Path, suffix: str, lines: list[str]) -> None:
    (root / "etc" / f"{NAME}{suffix}").write_text("\n".join(lines) + "\n", encoding="utf-8")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m asrkit.data.synthetic", description=__doc__)
    parser.add_argument("root", type=Path, metavar="DIR", help="where to write the corpus")
    root = parser.parse_args(arguments).root
    try:
        synthesise_corpus(root)
    except AsrkitError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    print(
        f"The corpus in {root} is synthetic speech, made by eSpeak NG. "
        "Error rates on it say little about real speech."
    )
    return 0


if __name__ == "__main__":
    sys.exit(main())
