"""From English prose as it was printed to utterances as they are said, in CMUdict's spelling."""

import re
import unicodedata
from collections.abc import Iterable, Iterator

from asrkit.lang.lexicon import Lexicon
from asrkit.lm.ngram import UNKNOWN_WORD

# People pause after only some sentences, so n-grams must also run from one into the next.
MIN_UTTERANCE_WORDS = 20

_ABBREVIATIONS = {
    "mr": "mister",
    "mrs": "missus",
    "messrs": "messieurs",
    "dr": "doctor",
    "st": "saint",
    "rev": "reverend",
    "capt": "captain",
    "mme": "madame",
    "mlle": "mademoiselle",
    "mdlle": "mademoiselle",
    "etc": "et cetera",
}
_PLAIN = str.maketrans(
    dict.fromkeys("‘’`´", "'") | dict.fromkeys("‐‑", "-") | {"æ": "ae", "œ": "oe", "\xad": ""}
)
_ACCENT = re.compile("[\u0300-\u036f]")
_ABBREVIATION = re.compile(rf"\b({'|'.join(_ABBREVIATIONS)})\b\.?")
_OLD_HYPHEN = re.compile(r"\b(to)-(?=(?:day|night|morrow)\b)")
_INITIAL = re.compile(r"(?<![\w'])([b-hj-z])\.")
_SENTENCE_END = re.compile(r"[.!?](?!\d)")
_WORD = re.compile(r"\d\w*(?:[,.]\d\w*)*|[^\W\d_]+(?:'[^\W\d_]+)*")
_BRITISH_SPELLINGS = [
    (re.compile(british), american)
    for british, american in (
        (r"(?:(?<=...)|(?<=od))our", "or"),
        (r"(?<=...[iy])s(?=e[drs]?$|ing$|ation)", "z"),
        (r"(?<=..[bgt])re(?=s?$)", "er"),
        (r"(?<=[ft]en)c(?=e)", "s"),
        (r"(?<=...[aeo])ll(?=ed$|ing$|ers?$|ous)", "l"),
        (r"(?<=[fkw][iu])l(?=ful|ness|ment)", "ll"),
    )
]


def utterances(paragraphs: Iterable[str]) -> Iterator[str]:
    """Whole sentences in lower case, without punctuation. Figures become `<unk>`.

    How a figure is read depends on what it counts, and a wrong guess would teach wrong n-grams.
    """
    words: list[str] = []
    for paragraph in paragraphs:
        for sentence in _SENTENCE_END.split(_spelled_out(paragraph)):
            words += [
                UNKNOWN_WORD if each[0].isdigit() else each for each in _WORD.findall(sentence)
            ]
            if len(words) >= MIN_UTTERANCE_WORDS:
                yield " ".join(words)
                words = []
    if words:
        yield " ".join(words)


def american_spellings(words: Iterable[str], lexicon: Lexicon) -> list[str]:
    """A word is respelled if the lexicon has the result, and does not say that it sounds other."""
    sounds: dict[str, set[str]] = {}
    for word, phones, _ in lexicon.pronunciations:
        sounds.setdefault(word, set()).add(" ".join(phone.rstrip("012") for phone in phones))

    def respelled(word: str) -> str:
        for british, american in _BRITISH_SPELLINGS:
            other = british.sub(american, word)
            if (
                other != word
                and other in sounds
                and sounds.get(word, sounds[other]) & sounds[other]
            ):
                return other
        return word

    return list(map(respelled, words))


def _spelled_out(paragraph: str) -> str:
    """Plain letters, with no full stops but those that end sentences."""
    text = _ACCENT.sub("", unicodedata.normalize("NFD", paragraph.lower().translate(_PLAIN)))
    text = _ABBREVIATION.sub(lambda match: f"{_ABBREVIATIONS[match[1]]} ", text)
    return _INITIAL.sub(r"\1 ", _OLD_HYPHEN.sub(r"\1", text))
