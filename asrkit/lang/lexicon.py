"""Words, their ids and their pronunciations."""

import copy
import unicodedata
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import count, pairwise, product, takewhile
from operator import itemgetter

from asrkit.errors import AsrkitError
from asrkit.io.text import matching_form
from asrkit.lang.pronunciations import Pronunciation, Pronunciations, Row

SENTENCE_START = "<s>"
SENTENCE_END = "</s>"

# The most punctuation that is tried as part of a word, at each end, as in 'em or etc...
_MAX_KEPT_MARKS = 3


class Lexicon:
    """A word's id is its index in `words` plus 1, since 0 is epsilon.

    Attributes:
        words: Sorted.
        phones: Sorted.
        pronunciations: Sorted by word id, and in the order given within a word. Of those with the
            same word and phones, the first is kept.
    """

    def __init__(self, pronunciations: Iterable[Row]) -> None:
        rows = sorted(pronunciations, key=itemgetter(0))
        if empty := [row[0] for row in rows if not row[1]]:
            raise AsrkitError(f'The word "{empty[0]}" has no phones. Add them, or remove it.')
        repeated = {row[0] for row, after in pairwise(rows) if row[0] == after[0]}
        first: dict[tuple[str, ...], int] = {}
        rows = [
            row
            for index, row in enumerate(rows)
            if row[0] not in repeated or first.setdefault((row[0], *row[1]), index) == index
        ]
        self.pronunciations = Pronunciations.of(rows)
        self.words = tuple(dict.fromkeys(self.pronunciations.words))
        self.phones = self.pronunciations.names
        self._ids = dict(zip(self.words, count(1)))

    def extended(
        self, words: list[str], pronunciations: list[Pronunciation], found: dict[str, int]
    ) -> "Lexicon":
        """Its new words are unsorted and may repeat a spelling. `find` gains only `found`."""
        result = copy.copy(self)
        result.words = (*self.words, *words)
        result.pronunciations = self.pronunciations + Pronunciations.of(pronunciations)
        result._ids = self._ids | found
        result._ids_by_form = self._ids_by_form
        return result

    def find(self, token: str) -> int | None:
        """The id of a transcript's token: as it is, or else with the least punctuation removed."""
        found = self.find_word(token)
        if found is None and not token.isalnum():
            return next(filter(None, map(self.find_word, _without_edge_punctuation(token))), None)
        return found

    def find_word(self, word: str) -> int | None:
        """The id of the exact spelling, or else of one that differs in case or apostrophes."""
        return (
            self._ids.get(word)
            or self._ids.get(unicodedata.normalize("NFC", word))
            or self._ids_by_form.get(matching_form(word))
        )

    def rows_of(self, word: int | None) -> range:
        """Those of a word id in `pronunciations`, unless the lexicon is `extended`."""
        if word is None:
            return range(0)
        spellings, spelling = self.pronunciations.words, self.words[word - 1]
        return range(bisect_left(spellings, spelling), bisect_right(spellings, spelling))

    @cached_property
    def _ids_by_form(self) -> dict[str, int]:
        """Of words that share a form, the last wins: lower case sorts after capitals."""
        return {matching_form(word): index for word, index in self._ids.items()}


def _without_edge_punctuation(token: str) -> Iterator[str]:
    """Longest first, so that `"dogs',"` finds `dogs'` before `dogs`."""
    start = len(list(takewhile(is_punctuation, token)))
    stop = len(token) - len(list(takewhile(is_punctuation, reversed(token))))
    if start >= stop:
        return
    starts = range(max(start - _MAX_KEPT_MARKS, 0), start + 1)
    stops = range(stop, min(stop + _MAX_KEPT_MARKS, len(token)) + 1)
    for first, last in sorted(product(starts, stops), key=lambda span: span[0] - span[1]):
        yield token[first:last]


def is_punctuation(character: str) -> bool:
    return character == "`" or unicodedata.category(character).startswith("P")
