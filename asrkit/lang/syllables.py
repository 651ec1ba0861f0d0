"""Cutting pronunciations into syllables, for any set of phones or letters.

Vowels and consonants tend to alternate, so an eigenvector of the phones' adjacency parts them:
Goldsmith and Xanthos, "Learning phonological categories", 2009. Between two vowels, the second
takes the longest run of consonants that words begin with.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise, takewhile

import numpy as np

from asrkit.lang.pronunciations import Phones

_RAREST_ONSET = 1e-4  # as a share of the words; rarer ones come from abbreviations and loans


class Syllabifier:
    def __init__(self, pronunciations: Sequence[Phones]) -> None:
        self.vowels = _find_vowels(pronunciations)
        onsets = Counter(
            tuple(takewhile(lambda phone: phone not in self.vowels, each))
            for each in pronunciations
        )
        least = _RAREST_ONSET * len(pronunciations)
        self._onsets = {onset for onset, count in onsets.items() if count >= least} | {()}

    def __call__(self, phones: Phones) -> list[Phones]:
        """A word without a vowel is one syllable."""
        nuclei, cuts = [i for i, phone in enumerate(phones) if phone in self.vowels], [0]
        for before, nucleus in pairwise(nuclei):
            cut = before + 1
            while phones[cut:nucleus] not in self._onsets:
                cut += 1
            cuts.append(cut)
        return [phones[start:end] for start, end in pairwise([*cuts, len(phones)])]


def _find_vowels(pronunciations: Sequence[Phones]) -> frozenset[str]:
    names = sorted({phone for each in pronunciations for phone in each})
    ids, counts = {name: i for i, name in enumerate(names)}, np.full((len(names),) * 2, 1e-3)
    for (first, second), count in Counter(p for x in pronunciations for p in pairwise(x)).items():
        counts[ids[first], ids[second]] += count * (first != second)  # a double letter is one sound
    counts = counts + counts.T
    scale = counts.sum(1) ** -0.5
    signs = np.linalg.eigh(scale[:, None] * counts * scale)[1][:, 0] > 0
    sides = [frozenset(n for n in names if signs[ids[n]] == sign) for sign in (True, False)]
    # More words do without a consonant than without a vowel.
    return min(sides, key=lambda side: (sum(map(side.isdisjoint, pronunciations)), len(side)))
