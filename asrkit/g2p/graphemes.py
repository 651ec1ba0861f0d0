"""A lexicon whose phones are the letters of its words, in any script.

Kanthak and Ney (2002), "Context-dependent acoustic modeling using graphemes for large vocabulary
speech recognition".
"""

import re
import unicodedata
from collections.abc import Iterable

from asrkit.io.text import matching_form
from asrkit.lang.normalization import SPOKEN_PUNCTUATION
from asrkit.lang.pronunciations import Pronunciation

_MARKUP = re.compile(r"<.+>|\[.+\]|\{.+\}|\+\+.+\+\+")
_VARIATION_SELECTORS = re.compile("[\u180b-\u180d\ufe00-\ufe0f\U000e0100-\U000e01ef]")
_SILENT = "`´^|~\u0640"  # accents typed as quotes, separators, and the Arabic stretching stroke


def grapheme_lexicon(words: Iterable[str]) -> list[Pronunciation]:
    """An entry for each distinct word, in order, under the spelling that was given.

    Markup such as `<unk>` or `[noise]` is left out, and so is a word of punctuation alone.
    """
    spelled = ((word, graphemes(word)) for word in dict.fromkeys(words) if not is_markup(word))
    return [Pronunciation(word, phones) for word, phones in spelled if phones]


def graphemes(word: str) -> tuple[str, ...]:
    """Lower-case letters, digits and symbols, each with its combining marks, without punctuation.

    A Hangul syllable gives its two or three letters.
    """
    if word.isascii() and word.isalnum():
        return tuple(word.lower())
    units: list[str] = []
    for character in characters(word):
        if is_spoken(character):
            units.append(character)
        elif units and unicodedata.category(character).startswith("M"):
            units[-1] += character
    return tuple(unicodedata.normalize("NFC", unit) for unit in units)


def characters(word: str) -> str:
    """The word without case, and with each accent a character of its own."""
    form = matching_form(word)
    if form.isascii():
        return form
    return _VARIATION_SELECTORS.sub("", unicodedata.normalize("NFD", form))


def is_spoken(character: str) -> bool:
    """Whether a character stands for a sound by itself, as marks and punctuation do not."""
    category = unicodedata.category(character)
    if category[0] in "LNS" or category in ("Co", "Cn"):  # a script may be newer than Python
        return character not in _SILENT
    return character in SPOKEN_PUNCTUATION


def is_markup(word: str) -> bool:
    """Whether a word names a noise or a gap, so that its letters say nothing of its sound."""
    return bool(_MARKUP.fullmatch(word.strip(".,;:!?\"'")))
