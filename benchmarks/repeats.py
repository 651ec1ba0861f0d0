"""A list that is read eight times and a passage that is read four, each as one recording.

    python -m benchmarks.repeats MODEL DIGITS LibriSpeech/dev-clean-2

Each word's start is held against that in its own clip, aligned alone. DIGITS has a folder for each
speaker, of clips named DIGIT_SPEAKER_TAKE. The passage's repetitions differ in speed.
"""

import argparse
from itertools import islice
from pathlib import Path

import numpy as np

from asrkit import Recognizer
from asrkit.features.resampling import at_speed
from asrkit.io.audio import read_audio
from asrkit.lang.numerals import readings
from benchmarks.long_audio import SAMPLE_RATE, utterances_of

_SPEEDS, _PAUSE_SECONDS, _PAUSE_LEVEL = (1.0, 0.95, 1.06, 1.02), 0.4, 3e-4


def errors(recognizer: Recognizer, clips: list[tuple[np.ndarray, str]], rate: int) -> np.ndarray:
    """The pauses are quiet noise, in the band of the `rate` that the clips were recorded at."""
    random, parts, starts = np.random.default_rng(0), list[np.ndarray](), []
    for samples, text in clips:
        noise = _PAUSE_LEVEL * random.standard_normal(round(_PAUSE_SECONDS * rate / 2), np.float32)
        pause = at_speed(noise, rate / SAMPLE_RATE)
        clip, offset = np.concatenate([pause, samples, pause]), sum(map(len, parts)) / SAMPLE_RATE
        starts += [
            offset + x.start for x in recognizer.align(clip, text, sample_rate=SAMPLE_RATE).words
        ]
        parts.append(clip)
    text = " ".join(text for _, text in clips)
    found = recognizer.align(np.concatenate(parts), text, sample_rate=SAMPLE_RATE)
    return abs(np.array([word.start for word in found.words]) - starts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("digits", type=Path)
    parser.add_argument("part", type=Path)
    options = parser.parse_args()
    recognizer, lists, passages = Recognizer.load(options.model), [], []
    for folder in sorted(filter(Path.is_dir, options.digits.iterdir())):
        paths = [next(folder.glob(f"{n}_*_{take}.*")) for take in range(8) for n in range(10)]
        lists.append([(read_audio(x, SAMPLE_RATE), readings(x.name[0], "en")[0][0]) for x in paths])
    for first in 0, 300, 600:
        said = [
            (read_audio(x, SAMPLE_RATE), " ".join(words))
            for _, x, words in islice(utterances_of(options.part), first, first + 4)
        ]
        passages.append([(at_speed(x, speed), text) for speed in _SPEEDS for x, text in said])
    for name, recordings, rate in ("lists", lists, 8000), ("passages", passages, SAMPLE_RATE):
        own = np.concatenate([errors(recognizer, clips, rate) for clips in recordings])
        print(
            f"{name}: {100 * np.mean(own <= 0.1):.1f}% of {len(own)} words within 0.1 s, "
            f"{(own > 0.5).sum()} over 0.5 s off"
        )


if __name__ == "__main__":
    main()
