"""The tokens of transcripts, each in its own spelling and with the ways to say it."""

from collections.abc import Iterable, Sequence
from itertools import chain
from operator import attrgetter
from typing import NamedTuple

from asrkit.g2p.missing import guess_pronunciations
from asrkit.lang.clitics import clitic_sounds, divided, side_of_host
from asrkit.lang.language import Language
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.normalization import (
    Normalizer,
    is_price,
    is_tag,
    plain_apostrophes,
    written_tokens,
)
from asrkit.lang.numerals import is_numeral
from asrkit.lang.pronunciations import Pronunciation

_MOST_WAYS = 8
_MARKS = '.,;:!?"()\u201c\u201d'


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
        lexicon = self._language.lexicon
        written = [written_tokens(text, lexicon) for text in texts]
        normalize = Normalizer(lexicon)

        def words_of(token: str) -> list[str]:
            if _rows(self._extra, token):
                return [token]
            return (
                [" ".join(normalize(token))]
                if is_price(token.split()[0]) and " " in token
                else normalize(token)
            )

        parts = {token: words_of(token) for token in dict.fromkeys(chain.from_iterable(written))}
        found = {word: self._look_up(word) for words in parts.values() for word in words}
        guessed = {word: list[Pronunciation]() for word, x in found.items() if not x.variants}
        for entry in guess_pronunciations(self._language, list(guessed)):
            guessed[entry.word].append(entry)
        noise = self._language.phones.silences[:2][-1:]  # not the pause, if there is another
        for word, own in guessed.items():
            entries = own or [Pronunciation(word, noise)]
            variants = tuple(self._plain(each.phones, each.probability) for each in entries)
            is_read = own and is_numeral(word)  # which no lexicon is expected to have
            found[word] = WrittenToken(word, variants, () if is_read else (entries[0],), not own)
        joined = {
            token: self._join(token, [found[word] for word in words])
            for token, words in parts.items()
            if words
        }
        spoken = ([joined[token] for token in tokens if token in joined] for tokens in written)
        return list(map(self._with_clitics, spoken))

    def _with_clitics(self, tokens: list[WrittenToken]) -> list[WrittenToken]:
        """A clitic and its host share out the phones of their whole, if the lexicon has it."""
        lexicon = self._language.lexicon
        for place, token in enumerate(tokens):
            clitic = plain_apostrophes(token.text).lower().strip(_MARKS)
            side = side_of_host(clitic) if "'" in clitic else 0
            if not side or not 0 <= place + side < len(tokens) or _rows(self._extra, clitic):
                continue
            if not (sounds := clitic_sounds(lexicon, clitic)):
                continue
            host = tokens[place + side]
            whole = self._look_up("".join([clitic, host.text.strip(_MARKS)][::side]))
            pairs = list(filter(None, (divided(x.phones, sounds, side) for x in whole.variants)))
            if pairs:
                own, sounds = (list(dict.fromkeys(each)) for each in zip(*pairs, strict=True))
                tokens[place + side] = WrittenToken(host.text, tuple(map(self._plain, own)))
            tokens[place] = WrittenToken(token.text, tuple(map(self._plain, sounds)))
        return tokens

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
        """A token such as `well-known` stays one, and has its words' likeliest ways in a row."""
        if len(words) == 1:
            return words[0]._replace(text=text)
        ways = [self._plain(())]
        for word in words:
            longer = (
                self._plain(way.phones + each.phones, way.probability * each.probability)
                for way in ways
                for each in word.variants
            )
            ways = sorted(longer, key=attrgetter("probability"), reverse=True)[:_MOST_WAYS]
        guesses = tuple(guess for word in words for guess in word.guesses)
        variants = tuple({way.phones: way for way in ways[::-1]}.values())[::-1]
        return WrittenToken(text, variants, guesses, any(word.is_noise for word in words))

    def _plain(self, phones: tuple[str, ...], probability: float = 1.0) -> Variant:
        return Variant(phones, probability, self._language.silence_probability)


def _rows(lexicon: Lexicon, token: str) -> range:
    """The token's rows in `lexicon.pronunciations`."""
    is_exact = is_tag(token) or is_numeral(token[-1:])
    return lexicon.rows_of(lexicon.find_word(token) if is_exact else lexicon.find(token))
