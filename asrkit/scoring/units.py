"""Turning a transcript into the tokens that are compared: words, characters or phones."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from asrkit.lang.lexicon import Lexicon, is_punctuation
from asrkit.lang.normalization import SPOKEN_PUNCTUATION, is_tag
from asrkit.scoring.error_rate import (
    ErrorCounts,
    Transcripts,
    count_errors,
    count_token_errors,
    matching_words,
    score_utterances,
    total,
)

_OPENING = re.compile(r"[-.]\d|\[[^\[\]]+\]|\{[^{}]+\}")  # a number's sign or point, or a tag


class Unit(NamedTuple):
    rate: str  # what its error rate is called
    plural: str
    tokens: Callable[[Sequence[str]], list[str]]

    def score(self, references: Transcripts, hypotheses: Transcripts) -> ErrorCounts:
        return total(self.score_utterances(references, hypotheses).values())

    def score_utterances(
        self, references: Transcripts, hypotheses: Transcripts
    ) -> dict[str, ErrorCounts]:
        count = count_errors if self.tokens is matching_words else self._count  # the first caches
        return score_utterances(references, hypotheses, count)

    def _count(self, reference: Sequence[str], hypothesis: Sequence[str]) -> ErrorCounts:
        return count_token_errors(self.tokens(reference), self.tokens(hypothesis))


def without_punctuation(token: str) -> str:
    """The word in a token such as `"Hello,`. It is empty if the token is punctuation alone.

    Tags stay whole, and so do marks that are spoken, as in `50%`, `C#` or `-3`.
    """
    start, stop = 0, len(token)
    while start < stop and _is_silent(token[start]) and not _OPENING.match(token, start):
        start += 1
    while start < stop and _is_silent(token[stop - 1]) and not is_tag(token[start:stop]):
        stop -= 1
    return token[start:stop]


def _is_silent(character: str) -> bool:
    return is_punctuation(character) and character not in SPOKEN_PUNCTUATION + "#"


def _characters(words: Sequence[str]) -> list[str]:
    """Without spaces, so that it does not matter how a script is cut into words."""
    return list("".join(matching_words(words)))


UNITS = {
    "word": Unit("WER", "words", matching_words),
    "char": Unit("CER", "characters", _characters),
    "phone": Unit("PER", "phones", list),  # whose names differ by case, as in X-SAMPA
}


PHONE_COLUMNS = ("pcr", "sub", "del", "ins", "per", "ser")  # the table of Cosi et al. (2015)


def phone_rates(counts: ErrorCounts) -> dict[str, float]:
    """Percentages of the reference's phones, but for the last, which is of its sentences."""
    right = counts.words - counts.substitutions - counts.deletions
    parts = right, counts.substitutions, counts.deletions, counts.insertions, counts.errors
    rates = [100 * part / max(counts.words, 1) for part in parts] + [counts.ser]
    return {column: round(rate, 2) for column, rate in zip(PHONE_COLUMNS, rates, strict=True)}


def unit_of(stages: Mapping[str, Any]) -> Unit:
    """What a run recognised, from the stages of its results."""
    sets = (scores for stage in stages.values() for scores in stage["decode"].values())
    return UNITS["phone" if any("per" in scores for scores in sets) else "word"]


class PhoneLookup:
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
        (form,) = matching_words([without_punctuation(word)])
        if not form:
            return []
        self.unknown.add(form)
        return [f"<{form}>"]  # lest it be taken for a phone of the same name
