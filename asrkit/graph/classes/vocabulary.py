"""The word ids of classes and grammars."""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from asrkit.graph.classes.unknown import phone_model, read_phone_model, unknown_acceptor
from asrkit.graph.graph import EPSILON, Graph
from asrkit.lang.language import Language
from asrkit.lang.lexicon import is_punctuation
from asrkit.lang.pronunciations import Phones, Pronunciation
from asrkit.lang.terms import CLASS, LAST_PHONE, REJECTED, WORD, ExtendedLanguage, Sound, Term
from asrkit.lm.grammars.automaton import Automaton

_ORDER, _REJECTING_ORDER = 3, 2  # of the phone n-grams
_PAUSE_WITHIN_WORD = 1e-4
_UNSPOKEN = "-–—.,;:!?…\"'«»“”()"


class Vocabulary:
    """Implements `nesting.Labels`. Its ids follow those of the lexicon and of earlier `terms`."""

    def __init__(
        self, language: Language, terms: Iterable[Term] = (), unknown_lm: Path | None = None
    ) -> None:
        self._language, self._terms, self._unknown_lm = language, list(terms), unknown_lm
        self._first = len(language.lexicon.words) + 1
        self._ids = {term[:3]: word for word, term in enumerate(self._terms, self._first)}
        self._guessed: dict[str, Phones] = {}
        self._members: dict[str | None, list[Phones]] = defaultdict(list)

    def language(self) -> ExtendedLanguage:
        return ExtendedLanguage.of(self._language, self._terms)

    def lacking(self, tokens: Iterable[str]) -> list[str]:
        find = self._language.lexicon.find
        return [bare(each) for each in tokens if find(each) is None and each.strip(_UNSPOKEN)]

    def add_guesses(self, entries: Iterable[Pronunciation]) -> None:
        self._guessed |= {entry.word: entry.phones for entry in entries}

    def of_class(self, name: str) -> int:
        sound = Sound(self._language.phones.silences[:1], 1.0, 0.5)  # which is never spelt out
        return self._id(Term(name, CLASS, None, (sound,)))

    def of_word(self, token: str, word_class: str | None, automaton: Automaton) -> int:
        """A class shows a word as its entry spells it."""
        language, text = self._language, bare(token)
        word = language.lexicon.find(token)
        if word is not None and (word_class is None or word in language.fillers):
            return word
        if word is not None:
            text = token if language.lexicon.find_word(token) else text
            sounds = self._sounds(word)
        elif not token.strip(_UNSPOKEN):
            return EPSILON
        elif automaton.may_guess and text in self._guessed:
            sounds = (Sound(self._guessed[text], 1.0, language.silence_probability),)
        else:
            raise automaton.error(automaton.lines[token], _why_not(token, automaton.may_guess))
        self._members[word_class].append(sounds[0].phones)
        return self._id(Term(text, WORD, word_class, sounds))

    def is_shown(self, label: int) -> bool:
        return label != EPSILON and label not in self._language.fillers

    def unknown(self, word_class: str | None) -> Graph:
        def label(role: str, phone: str) -> int:
            pause = language.silence_probability if role == LAST_PHONE else _PAUSE_WITHIN_WORD
            return self._id(Term(phone, role, word_class, (Sound((phone,), 1.0, pause),)))

        language, members = self._language, self._members[word_class] if word_class else []
        if word_class == REJECTED:
            lm = phone_model(language, [], _REJECTING_ORDER)
        elif self._unknown_lm:
            lm = read_phone_model(self._unknown_lm, language)
        else:
            lm = phone_model(language, members, _ORDER)
        return unknown_acceptor(lm, language, label)

    def _id(self, term: Term) -> int:
        word = self._ids.setdefault(term[:3], self._first + len(self._terms))
        if word == self._first + len(self._terms):
            self._terms.append(term)
        return word

    def _sounds(self, word: int) -> tuple[Sound, ...]:
        table, entries = self._language.table, self._language.lexicon.pronunciations
        rows = range(table.word_offsets[word], table.word_offsets[word + 1])
        return tuple(
            Sound(*entries[row][1:], float(table.pause_probabilities[row])) for row in rows
        )


def bare(token: str) -> str:
    """Without punctuation at its edges."""
    if token.isalnum():
        return token
    marks = "".join(filter(is_punctuation, token))
    return token.strip(marks) or token


def _why_not(token: str, may_guess: bool) -> str:
    if token[0] + token[-1] == "<>":
        return (
            f"{token} is neither a rule nor a class. Define it, or write a class as ${token[1:-1]}."
        )
    if may_guess:
        return (
            f'"{token[:60]}" has no pronunciation, and none can be predicted from its letters. '
            "Spell it as it sounds, with numbers written out."
        )
    return (
        f'"{token[:60]}" has no pronunciation, as the lexicon lacks it. Correct it, add it to the '
        "lexicon, or have it predicted with --pronounce-missing (in a recipe, "
        "lang.pronounce_missing=true)."
    )
