"""What can be said of an unknown word from its phones: its syllables, and a likely spelling."""

from functools import lru_cache

from asrkit.g2p.graphemes import characters
from asrkit.g2p.missing import cached_model
from asrkit.g2p.model import examples_in
from asrkit.lang.language import Language
from asrkit.lang.pronunciations import Phones, Pronunciation
from asrkit.lang.syllables import Syllabifier

_MOST_EXAMPLES = 30_000  # which train in a few seconds
_FIRST_SIGN = 0x4E00  # of a run of letters that have neither cases nor accents


class Speller:
    """A model of pronunciations with the roles changed: phones are its letters."""

    def __init__(self, language: Language) -> None:
        silences, entries = set(language.phones.silences), language.lexicon.pronunciations
        spoken = [entry for entry in entries if silences.isdisjoint(entry.phones)]
        self._syllabify = Syllabifier([entry.phones for entry in spoken])
        self._signs = {x: chr(_FIRST_SIGN + i) for i, x in enumerate(language.phones.names)}
        plain = [entry for entry in spoken if entry.word.isalpha()] or spoken
        some = plain[:: len(plain) // _MOST_EXAMPLES + 1]
        turned = (Pronunciation(self._written(x.phones), (*characters(x.word),)) for x in some)
        examples = examples_in(turned)
        self._model = cached_model(examples, "spell") if examples else None

    def syllables(self, phones: Phones) -> tuple[str, ...]:
        return tuple(map(" ".join, self._syllabify(phones)))

    def spelling(self, phones: Phones) -> str:
        """Empty if the lexicon has no example of one of them."""
        return "".join(self._model.pronounce([self._written(phones)])[0]) if self._model else ""

    def _written(self, phones: Phones) -> str:
        return "".join(map(self._signs.__getitem__, phones))


speller_of = lru_cache(maxsize=1)(Speller)
