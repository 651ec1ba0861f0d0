"""Turning a transcript into the tokens that are compared: words, characters or phones."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from asrkit.lang.lexicon import Lexicon
from asrkit.scoring.error_rate import matching_words


class Unit(NamedTuple):
    rate: str  # what its error rate is called
    plural: str
    tokens: Callable[[Sequence[str]], list[str]]


def _characters(words: Sequence[str]) -> list[str]:
    """Without spaces, so that it does not matter how a script is cut into words."""
    return list("".join(matching_words(words)))


UNITS = {
    "word": Unit("WER", "words", matching_words),
    "char": Unit("CER", "characters", _characters),
    "phone": Unit("PER", "phones", list),  # whose names differ by case, as in X-SAMPA
}


class Pronouncer:
    """Gives each word its likeliest pronunciation, the first of equals.

    A word that the lexicon lacks stays one token, and is added to `unknown`.
    """

    def __init__(self, lexicon: Lexicon) -> None:
        self.unknown: set[str] = set()
        self._lexicon = lexicon
        ranked = sorted(lexicon.pronunciations, key=lambda entry: -entry.probability)
        self._phones = {entry.word: entry.phones for entry in reversed(ranked)}

    def __call__(self, words: Sequence[str]) -> list[str]:
        return [phone for word in words for phone in self._pronounce(word)]

    def _pronounce(self, word: str) -> Sequence[str]:
        if found := self._lexicon.find(word):
            return self._phones[self._lexicon.words[found - 1]]
        (form,) = matching_words([word])
        self.unknown.add(form)
        return [f"<{form}>"]  # lest it be taken for a phone of the same name
