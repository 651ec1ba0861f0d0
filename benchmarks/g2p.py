"""Phone and word error of the G2P on words held out of a lexicon, such as CMUdict.

A hash of its spelling puts each word, with all its variants, in the test set (10%), the
development set (5%) or the training set. Choose settings on the development set only.
"""

import argparse
import os
import sys
import time
import zlib
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from rapidfuzz.distance import Levenshtein

from asrkit.errors import AsrkitError
from asrkit.g2p.missing import pronounce_missing
from asrkit.io.text import matching_form
from asrkit.lang.dictionary import read_dictionary
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.pronunciations import Pronunciation

MAX_PHONE_ERROR = 8.0

References = dict[str, list[tuple[str, ...]]]


def split(entries: Sequence[Pronunciation]) -> dict[str, list[Pronunciation]]:
    """Words that differ only in case or punctuation go together, as a lexicon would match them."""
    parts = defaultdict(list)
    for entry in sorted(entries, key=_hash):
        bucket = _hash(entry) % 20
        parts["test" if bucket < 2 else "dev" if bucket == 2 else "train"].append(entry)
    return parts


def _hash(entry: Pronunciation) -> int:
    return zlib.crc32("".join(filter(str.isalnum, matching_form(entry.word))).encode())


def references_of(entries: Sequence[Pronunciation]) -> References:
    references = defaultdict(list)
    for word, phones, _ in entries:
        references[word].append(phones)
    return references


def error_rates(references: References, guesses: dict[str, tuple[str, ...]]) -> tuple[float, float]:
    """Percentages of phones and of words, against each word's nearest variant.

    A word without a guess counts as all deletions.
    """
    nearest = [
        min((Levenshtein.distance(each, guesses.get(word, ())), len(each)) for each in variants)
        for word, variants in references.items()
    ]
    errors, lengths = zip(*nearest, strict=True)
    return 100 * sum(errors) / sum(lengths), 100 * sum(map(bool, errors)) / len(errors)


def measure(training: Lexicon, references: References) -> float:
    def timed(words: Sequence[str]) -> tuple[list[Pronunciation], float]:
        start = time.process_time()
        return pronounce_missing(training, words), time.process_time() - start

    words = list(references)
    pronounce_missing(Lexicon(training.pronunciations[:100]), words[:1])  # compiles the kernels
    first, again = (timed(words[:1])[1] for _ in range(2))
    guesses, seconds = timed(words)
    phone_error, word_error = error_rates(references, {word: phones for word, phones, _ in guesses})
    print(f"{len(training.words):,} words to train on, {len(words):,} held out")
    print(f"phone error {phone_error:.2f}%, word error {word_error:.2f}%")
    print(
        f"CPU time: {first:.1f} s for the first word, with training; {again:.1f} s for a later "
        f"call; {1000 * max(seconds - again, 0) / len(words):.2f} ms for each further word"
    )
    return phone_error


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.g2p", description=__doc__)
    parser.add_argument("lexicon", type=Path)
    parser.add_argument("--set", choices=("test", "dev"), default="test")
    parser.add_argument("--entries", type=int, help="train on this many only; sets no target")
    options = parser.parse_args()
    try:
        parts = split(read_dictionary(options.lexicon))
    except AsrkitError as error:
        parser.error(str(error))
    with TemporaryDirectory() as os.environ["ASRKIT_CACHE"]:
        training = Lexicon(parts["train"][: options.entries])
        phone_error = measure(training, references_of(parts[options.set]))
    return int(options.entries is None and phone_error > MAX_PHONE_ERROR)


if __name__ == "__main__":
    sys.exit(main())
