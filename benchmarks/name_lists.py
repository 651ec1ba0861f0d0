"""The lists of names for the recipe mini_librispeech_names, made by rule.

    python -m benchmarks.name_lists ARPA CORPUS /usr/share/dict/{american,british}-english-huge

The spelling lists are from Debian's wamerican-huge and wbritish-huge. A name is a word of the
language model or the transcripts that neither has in lower case. The commonest stay plain words.
Half of the others are held out, by a hash, and so are all that the language model lacks.
"""

import math
import sys
import zlib
from collections.abc import Iterable
from pathlib import Path

from asrkit.io.text import read_lines
from asrkit.lm.arpa import read_arpa
from asrkit.lm.ngram import NgramModel

_COMMONEST = math.log(2e-5)  # such as "english" and "i'm"


def split_names(
    lm: NgramModel, spoken: Iterable[str], spellings: Iterable[Path]
) -> tuple[set[str], set[str]]:
    """The names that stay known, and those that are held out."""
    common = {word for each in spellings for _, word in read_lines(each) if word.islower()}
    words, scores, _ = lm.ngrams[0]
    known = dict(zip((lm.vocabulary[i].lower() for i in words[:, 0]), scores, strict=True))
    names = {
        word
        for word in {*known, *map(str.lower, spoken)}
        if (stem := word.removesuffix("'s")).isalpha() and len(stem) > 2
        if common.isdisjoint([word, stem]) and known.get(word, -math.inf) < _COMMONEST
    }
    kept = {name for name in names if name in known and zlib.crc32(name.encode()) % 2}
    return kept, names - kept


def main() -> None:
    arpa, corpus, *spellings = map(Path, sys.argv[1:])
    lines = (line for path in corpus.rglob("*.trans.txt") for _, line in read_lines(path))
    spoken = (word for line in lines for word in line.split()[1:])
    lists = split_names(read_arpa(arpa), spoken, spellings)
    for file, own in zip(("known_names.txt", "unknown_names.txt"), lists, strict=True):
        Path(file).write_text("".join(f"{name}\n" for name in sorted(own)))
        print(f"{file}: {len(own)} names")


if __name__ == "__main__":
    main()
