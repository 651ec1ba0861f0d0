"""The word ids of classes and grammars, and the model of the words that they lack."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from asrkit.graph.graph import EPSILON, FINAL, Arcs, Graph
from asrkit.lang.language import Language
from asrkit.lang.lexicon import Phones, Pronunciation, is_punctuation
from asrkit.lang.syllables import Syllabifier
from asrkit.lang.terms import CLASS, LAST_SYLLABLE, SYLLABLE, WORD, ExtendedLanguage, Sound, Term
from asrkit.lm.grammars.automaton import Automaton

_SYLLABLE_ARCS = 3000  # the commonest are kept, of the first syllables and of the later ones
_PRIOR_WORDS = 2000  # a class of so many words counts as much for its syllables as the lexicon
_PAUSE_WITHIN_WORD = 1e-4
_UNSPOKEN = "-–—.,;:!?…\"'«»“”()"

_Counts = Counter[tuple[bool, bool, Phones]]  # by whether a syllable is the first, and the last


class Vocabulary:
    """Implements `nesting.Labels`. Its ids follow those of the lexicon and of earlier `terms`."""

    def __init__(self, language: Language, terms: Iterable[Term] = ()) -> None:
        self._language, self._terms = language, list(terms)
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
        """State 0 takes a first syllable, and state 1 the later ones, which loop back to it.

        A last syllable is a term apart, so the chance of ending is part of each state's choice,
        and both states sum to one.
        """
        own = self._members[word_class] if word_class else []
        share = len(own) / (len(own) + _PRIOR_WORDS)
        weights: dict[tuple[bool, bool, Phones], float] = defaultdict(float)
        syllabify, usual = _syllables_of(self._language)
        for counts, part in (usual, 1 - share), (_count(syllabify, own), share):
            total = counts.total()
            for key, count in counts.items():
                weights[key] += part * count / total
        parts = [Arcs(2, 0, FINAL)]
        for state in 0, 1:
            keys = sorted((k for k in weights if k[0] != state), key=lambda k: (-weights[k], k))
            if keys := keys[:_SYLLABLE_ARCS]:
                shares = np.array([weights[key] for key in keys])
                words = np.array([self._syllable(*key[1:], word_class) for key in keys])
                ends = np.array([1 + is_last for _, is_last, _ in keys])
                parts.append(Arcs(state, ends, words, np.log(shares / shares.sum()), words))
        return Graph.build(*parts)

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

    def _syllable(self, is_last: bool, phones: Phones, word_class: str | None) -> int:
        pause = self._language.silence_probability if is_last else _PAUSE_WITHIN_WORD
        role = LAST_SYLLABLE if is_last else SYLLABLE
        return self._id(Term(" ".join(phones), role, word_class, (Sound(phones, 1.0, pause),)))


@lru_cache(maxsize=1)
def _syllables_of(language: Language) -> tuple[Syllabifier, _Counts]:
    """Kept, as a large lexicon takes a second, and a program may compile many grammars."""
    silences, entries = set(language.phones.silences), language.lexicon.pronunciations
    spoken = [entry.phones for entry in entries if silences.isdisjoint(entry.phones)]
    syllabify = Syllabifier(spoken)
    return syllabify, _count(syllabify, spoken)


def _count(syllabify: Syllabifier, words: Sequence[Phones]) -> _Counts:
    return Counter(
        (place == 0, place == len(syllables) - 1, syllable)
        for syllables in map(syllabify, words)
        for place, syllable in enumerate(syllables)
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
