"""Words beyond the lexicon: those of classes, the classes themselves, and parts of unknown words.

A word has an id of its own in each class. So a path's ids tell where each word came from, and
graphs, searches and lattices need know nothing of classes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from asrkit.kernels.ragged import offsets_of, rows_of
from asrkit.lang.language import Language, PronunciationTable
from asrkit.lang.pronunciations import Pronunciation

WORD, CLASS = "word", "class"
FIRST_PHONE, INNER_PHONE, LAST_PHONE = "first phone", "inner phone", "last phone"
SYLLABLE, LAST_SYLLABLE = "syllable", "last syllable"  # the parts in version 1 of asrkit-classes
_PLACES = {FIRST_PHONE: "B", INNER_PHONE: "I", LAST_PHONE: "E"}
ROLES = WORD, CLASS, *_PLACES, SYLLABLE, LAST_SYLLABLE
UNKNOWN, REJECTED = "<unk>", "<rejected>"  # classes that asrkit itself defines
CLASS_MARK = "<class:"  # begins the spelling of a class among a lattice's words


class Sound(NamedTuple):
    phones: tuple[str, ...]
    probability: float
    pause_probability: float


class Term(NamedTuple):
    """An unknown word is a `FIRST_PHONE`, which shows it, any `INNER_PHONE`s and a `LAST_PHONE`."""

    text: str
    role: str
    word_class: str | None
    sounds: tuple[Sound, ...]

    @property
    def is_shown(self) -> bool:
        return self.role in (WORD, FIRST_PHONE, LAST_SYLLABLE) and self.word_class != REJECTED

    @property
    def spelling(self) -> str:
        if self.role == WORD:
            return self.text
        if self.role == CLASS:
            return f"{CLASS_MARK}{self.text}>"
        if self.is_shown:
            return unknown_word(self.word_class)
        return f"<{'-'.join(self.text.split())}>"


def class_token(name: str) -> str:
    """How language models, grammars and lists refer to a class."""
    return f"${name}"


def unknown_word(word_class: str | None) -> str:
    return UNKNOWN if word_class is None else f"<unk:{word_class}>"


@dataclass(frozen=True, eq=False, kw_only=True)
class ExtendedLanguage(Language):
    """The ids of `terms` follow those of `base`. Of them, its lexicon finds only the classes."""

    base: Language
    terms: dict[int, Term]

    @classmethod
    def of(cls, base: Language, terms: Sequence[Term]) -> "ExtendedLanguage":
        numbered = dict(enumerate(terms, len(base.lexicon.words) + 1))
        lexicon = base.lexicon.extended(
            [term.spelling for term in terms],
            [Pronunciation(term.text, *each[:2]) for term in terms for each in term.sounds],
            {class_token(term.text): word for word, term in numbered.items() if term.role == CLASS},
        )
        return cls(lexicon, base.phones, base.silence_probability, base=base, terms=numbered)

    @cached_property
    def tokens(self) -> dict[str, int]:
        """The id that stands for each class."""
        return {term.text: word for word, term in self.terms.items() if term.role == CLASS}

    @cached_property
    def table(self) -> PronunciationTable:
        old, sounds = self.base.table, [each for t in self.terms.values() for each in t.sounds]
        phones = (phone for term in self.terms.values() for phone in self._encode(term))
        counts = np.array([len(term.sounds) for term in self.terms.values()], int)
        lengths = np.array([len(each.phones) for each in sounds], int)
        new = PronunciationTable(
            len(self.base.lexicon.words) + 1 + rows_of(counts),
            np.log([each.probability for each in sounds]),
            old.word_offsets[-1] + offsets_of(counts)[1:],
            old.phone_offsets[-1] + offsets_of(lengths)[1:],
            np.fromiter(phones, int),
            np.array([each.pause_probability for each in sounds]),
        )
        return PronunciationTable(*map(np.concatenate, zip(old, new, strict=True)))

    @cached_property
    def fillers(self) -> frozenset[int]:
        return self.base.fillers | {word for word, t in self.terms.items() if not t.is_shown}

    @cached_property
    def begins_unknown(self) -> np.ndarray:
        """A mask over word ids."""
        return np.isin(np.arange(len(self.lexicon.words) + 1), self._with_role(FIRST_PHONE))

    @cached_property
    def lattice_words(self) -> np.ndarray:
        """What a search gives out for each word id: one id for all of a class's unknown words."""
        words, firsts = np.arange(len(self.lexicon.words) + 1, dtype=np.int32), dict[object, int]()
        words[self._with_role(INNER_PHONE) + self._with_role(LAST_PHONE)] = 0
        for word in self._with_role(FIRST_PHONE):
            words[word] = firsts.setdefault(self.terms[word].word_class, word)
        return words

    def _with_role(self, role: str) -> list[int]:
        return [word for word, term in self.terms.items() if term.role == role]

    def _encode(self, term: Term) -> list[int]:
        if term.role in _PLACES:
            return [self.phones.ids[term.text, _PLACES[term.role]]]
        return [phone for sound in term.sounds for phone in self.phones.encode(sound.phones)]
