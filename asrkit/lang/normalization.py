"""From a transcript as people write it to the words that were said."""

import re
import unicodedata
from itertools import groupby

from asrkit.lang.lexicon import SENTENCE_END, SENTENCE_START, Lexicon

# Round brackets are not here: in prose, what they hold is read aloud.
_TAG = r"<[^<>\s]{1,80}>|\[[^\[\]]{1,80}\]|\{[^{}]{1,80}\}|\+\+[^+\s]{1,80}\+\+"
_TAGS, _TOKEN = re.compile(f"({_TAG})"), re.compile(rf"(?:{_TAG}|\S)+")
# Where words part without a space: at a dash, at dots, or at a mark between two words.
_JOINT = re.compile(
    r"(?<=\w)(?:\s*(?:[\u2014\u2015\u2026]|--|\.\.)[-.]*|(?<!\d)\u2013|(?<=[^\W\d_]{2})[.,;:!?]+)"
    r"(?=[\"'\u2018\u201c(]?[^\W_])"
)
_SCALES = re.compile("(thousand|[mb]illion|trillion)\\W*", re.I)  # said before a currency's name
_APOSTROPHES = str.maketrans("\u2018\u2019`\u00b4", "''''")
_WITHIN_WORDS = "'\u00b7\u05f3\u05f4"  # as in don't, Catalan's l·l and Hebrew's abbreviations
_WITHIN_NUMBERS = ".,:/-\u2013"
SPOKEN_PUNCTUATION = "%&@‰§"
_SILENT_SYMBOLS = "^|~<>"
_SOFT_HYPHEN_AND_DIRECTIONS = re.compile("[\u00ad\u200e\u200f\u202a-\u202e\u2066-\u2069]")


def is_tag(word: str) -> bool:
    """Whether it names a noise or a gap, as `[laughter]` and `<unk>` do."""
    return bool(_TAGS.fullmatch(word))


def written_tokens(text: str, lexicon: Lexicon) -> list[str]:
    """The text cut at spaces outside tags, and after marks that join words which the lexicon lacks.

    A price such as `$3 million` is one token, as it is said in another order.
    """
    tokens: list[str] = []
    for token in _TOKEN.findall(text):
        if token.isalnum() or _TAGS.search(token) or lexicon.find(token):
            pieces = [token]
        else:
            pieces = _JOINT.sub(r"\g<0> ", token).split()
        if tokens and _SCALES.fullmatch(pieces[0]) and is_price(tokens[-1]):
            pieces[0] = f"{tokens.pop()} {pieces[0]}"
        tokens += pieces
    return tokens


def is_price(token: str) -> bool:
    return token[-1].isdigit() and any(unicodedata.category(each) == "Sc" for each in token)


def plain_apostrophes(text: str) -> str:
    return text.translate(_APOSTROPHES)


class Normalizer:
    """Gives words in the lexicon's spelling, and others in lower case without punctuation.

    A token that the lexicon lacks is cut at its hyphens and other marks. Tags stay whole.
    """

    def __init__(self, lexicon: Lexicon | None = None) -> None:
        self._lexicon = lexicon or Lexicon([])
        self._known: dict[str, list[str]] = {}

    def __call__(self, text: str) -> list[str]:
        return [word for token in _TOKEN.findall(text) for word in self._remembered(token)]

    def _remembered(self, token: str) -> list[str]:
        if (words := self._known.get(token)) is None:
            words = self._known[token] = self._words(token)
        return words

    def _words(self, token: str) -> list[str]:
        if found := self._lexicon.find_word(token):
            return [self._lexicon.words[found - 1]]
        if is_tag(token):
            is_marker = token.lower() in (SENTENCE_START, SENTENCE_END)
            return [] if is_marker else ["_".join(token.lower().split())]
        if len(pieces := _TAGS.split(token)) > 1:
            return [word for piece in pieces for word in self._words(piece)]
        token = _SOFT_HYPHEN_AND_DIRECTIONS.sub("", token.translate(_APOSTROPHES))
        is_plain = not any(sign in token for sign in SPOKEN_PUNCTUATION)  # which `find` would drop
        if found := is_plain and self._lexicon.find(token):
            return [self._lexicon.words[found - 1]]
        return [self._spelling(part) for part in _parts(token)]

    def _spelling(self, word: str) -> str:
        if found := self._lexicon.find_word(word):
            return self._lexicon.words[found - 1]
        # Turkish İ would keep its dot as a combining mark.
        return unicodedata.normalize("NFC", word.replace("İ", "i").lower())


def _parts(token: str) -> list[str]:
    runs = groupby(range(len(token)), lambda index: _is_in_word(token, index))
    parts = ["".join(token[index] for index in run) for is_word, run in runs if is_word]
    return [part for part in parts if any(unicodedata.category(c)[0] not in "MC" for c in part)]


def _is_in_word(token: str, index: int) -> bool:
    character = token[index]
    around = token[max(index - 1, 0) : index] + token[index + 1 : index + 2]
    if character in _WITHIN_WORDS:
        return len(around) == 2 and not any(map(_is_silent, around))
    if character == "-" and not index:  # a minus
        return around.isdigit()
    if character in _WITHIN_NUMBERS:
        return len(around) == 2 and around.isdigit()
    return not _is_silent(character)


def _is_silent(character: str) -> bool:
    if unicodedata.category(character).startswith("P"):
        return character not in SPOKEN_PUNCTUATION
    return character in _SILENT_SYMBOLS
