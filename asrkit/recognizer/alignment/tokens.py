"""The tokens of transcripts, each in its own spelling and with the ways to say it."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from operator import attrgetter
from typing import NamedTuple

from asrkit.g2p.missing import guess_pronunciations
from asrkit.lang.language import Language
from asrkit.lang.lexicon import Lexicon, Pronunciation
from asrkit.lang.normalization import Normalizer, is_tag, written_tokens


class Variant(NamedTuple):
    """One way to say a token."""

    phones: tuple[str, ...]
    probability: float
    pause_probability: float  # that a pause follows


class WrittenToken(NamedTuple):
    """A token as its transcript spells it, which may be several words of the lexicon."""

    text: str
    variants: tuple[Variant, ...]
    guesses: tuple[Pronunciation, ...] = ()  # for those of its words that no lexicon has
    is_noise: bool = False  # one of them could not be guessed, so a phone for noise stands in

    @property
    def fewest_phones(self) -> int:
        return min(len(variant.phones) for variant in self.variants)


def count_phones(tokens: Iterable[WrittenToken]) -> int:
    return sum(token.fewest_phones for token in tokens)


class Pronouncer:
    """Finds how texts are said. `extra` goes before the model's lexicon. Threads may share it."""

    def __init__(self, language: Language, extra: Lexicon | None = None) -> None:
        self._language = language
        self._extra = extra or Lexicon([])

    def __call__(self, texts: Sequence[str]) -> list[list[WrittenToken]]:
        """Each text's tokens, less bare punctuation. Give all at once: guessing loads a model."""
        written = list(map(written_tokens, texts))
        normalize = Normalizer(self._language.lexicon)
        parts = {
            token: [token] if _rows(self._extra, token) else normalize(token)
            for token in dict.fromkeys(token for tokens in written for token in tokens)
        }
        found = {word: self._look_up(word) for words in parts.values() for word in words}
        missing = [word for word, token in found.items() if not token.variants]
        guessed = {e.word: e.phones for e in guess_pronunciations(self._language, missing)}
        noise = self._language.phones.silences[:2][-1:]  # not the pause, if there is another
        for word in missing:
            entry = Pronunciation(word, guessed.get(word, noise))
            found[word] = WrittenToken(
                word, (self._plain(entry.phones),), (entry,), word not in guessed
            )
        joined = {
            token: self._join(token, [found[word] for word in words])
            for token, words in parts.items()
            if words
        }
        return [[joined[token] for token in tokens if token in joined] for tokens in written]

    def _look_up(self, word: str) -> WrittenToken:
        if rows := _rows(self._extra, word):
            entries = (self._extra.pronunciations[row] for row in rows)
            return WrittenToken(word, tuple(self._plain(e.phones, e.probability) for e in entries))
        lexicon, pauses = self._language.lexicon, self._language.pause_probabilities
        variants = []
        for row in _rows(lexicon, word):
            _, phones, probability = lexicon.pronunciations[row]
            pause = self._language.silence_probability if pauses is None else float(pauses[row])
            variants.append(Variant(phones, probability, pause))
        return WrittenToken(word, tuple(variants))

    def _join(self, text: str, words: list[WrittenToken]) -> WrittenToken:
        """A token such as `well-known` stays one, and is said as its likeliest words."""
        if len(words) == 1:
            return words[0]._replace(text=text)
        likeliest = (max(word.variants, key=attrgetter("probability")) for word in words)
        phones = tuple(phone for variant in likeliest for phone in variant.phones)
        guesses = tuple(guess for word in words for guess in word.guesses)
        return WrittenToken(
            text, (self._plain(phones),), guesses, any(word.is_noise for word in words)
        )

    def _plain(self, phones: tuple[str, ...], probability: float = 1.0) -> Variant:
        return Variant(phones, probability, self._language.silence_probability)


def _rows(lexicon: Lexicon, token: str) -> range:
    """The token's rows in `lexicon.pronunciations`. `Language.table` takes a second to build."""
    if (number := lexicon.find_word(token) if is_tag(token) else lexicon.find(token)) is None:
        return range(0)
    entries, word = lexicon.pronunciations, lexicon.words[number - 1]
    key = attrgetter("word")
    return range(bisect_left(entries, word, key=key), bisect_right(entries, word, key=key))
