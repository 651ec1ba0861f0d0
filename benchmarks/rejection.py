"""A grammar of one digit with rejection, on digits and on sentences that are not in it.

    python -m benchmarks.rejection free-spoken-digits mini_librispeech/dev-clean-2 [--reject 0.1]

Each clip is a file, and then a new stream. Both kinds are at 8 kHz, so the band tells nothing. A
clip counts as refused if no word comes of it.
"""

import argparse
import logging
from pathlib import Path

from asrkit import Recognizer
from asrkit.io.audio import read_audio
from asrkit.kernels.parallel import thread_budget
from asrkit.model.ready import ENGLISH
from benchmarks.comparing import (
    DIGIT_GRAMMAR,
    DIGITS,
    RATE,
    as_files,
    as_streams,
    by_telephone,
    read_part,
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("digits", type=Path, help="clips named DIGIT_SPEAKER_TAKE")
    parser.add_argument("part", type=Path, help="of LibriSpeech")
    parser.add_argument("--model", default=ENGLISH)
    parser.add_argument("--reject", type=float, default=0.1)
    parser.add_argument("--every", type=int, default=5, help="take one sentence in this many")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    recognizer = Recognizer.load(options.model).with_grammar(DIGIT_GRAMMAR, reject=options.reject)
    digits = {x.name: read_audio(x, RATE) for x in sorted(options.digits.rglob("?_*"))}
    files = read_part(options.part)[0][:: options.every]
    sentences = {x.name: by_telephone(read_audio(x, RATE)) for x in files}
    with thread_budget(1):
        for title, system in ("files", as_files(recognizer)), ("streams", as_streams(recognizer)):
            heard, others = system(digits), system(sentences)
            right = sum(x == DIGITS[int(name[0])] for name, x in zip(digits, heard, strict=True))
            print(
                f"{title}: {100 * others.count('') / len(others):.1f}% of {len(others)} sentences "
                f"are refused; of {len(heard)} digits, {100 * heard.count('') / len(heard):.1f}% "
                f"are refused and {100 * right / len(heard):.1f}% right"
            )


if __name__ == "__main__":
    main()
