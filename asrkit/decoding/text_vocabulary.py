"""Giving a model's language the words of a text, and no others."""

from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from asrkit.errors import require, some_of
from asrkit.g2p.graphemes import graphemes, is_markup
from asrkit.g2p.missing import guess_pronunciations
from asrkit.graph.classes.vocabulary import bare
from asrkit.io.text import matching_form
from asrkit.kernels.ragged import gather_rows, offsets_of
from asrkit.lang.language import Language
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.normalization import Normalizer, written_tokens
from asrkit.lang.numerals import is_numeral
from asrkit.lang.pronunciations import Pronunciation
from asrkit.lm.sentences import SPECIAL_WORDS, UNKNOWN_ID, Sentences


class TextLanguage(NamedTuple):
    """A language with just the words of a text."""

    language: Language
    sentences: Sentences  # spelled as in its lexicon
    new: list[Pronunciation]  # of words that the model's lexicon lacked
    lost: list[str]  # words that could not be pronounced


def fit_to_text(language: Language, sentences: Sentences, source: str) -> TextLanguage:
    """Tokens match as a transcript's do. Punctuation that stands alone is passed over."""
    old, sentences = language.lexicon, _parted(sentences, language.lexicon)
    tokens = sentences.vocabulary[len(SPECIAL_WORDS) :]
    lacking = [_bare(token) for token in tokens if old.find(token) is None and graphemes(token)]
    # Of spellings that differ only in case, the lower sorts last and wins.
    lacking = list({matching_form(word): word for word in sorted(lacking)}.values())
    new = guess_pronunciations(language, lacking)
    added = Lexicon(new)

    def spelling(token: str) -> str | None:
        for lexicon in old, added:
            if found := lexicon.find(token):
                return lexicon.words[found - 1]
        return SPECIAL_WORDS[UNKNOWN_ID] if graphemes(token) else None

    spellings = [*SPECIAL_WORDS, *map(spelling, tokens)]
    vocabulary = list(dict.fromkeys(filter(None, spellings)))
    lost = [word for word in lacking if added.find(word) is None]
    require(
        len(vocabulary) > len(SPECIAL_WORDS),
        f"{source}: the model can pronounce none of its words ({some_of(tokens)}). "
        "Give sentences in the model's language.",
    )
    places = {word: place for place, word in enumerate(vocabulary)}
    ids = np.array([places[word] if word else -1 for word in spellings], np.int32)[sentences.tokens]
    kept = {*vocabulary, *(old.words[filler - 1] for filler in language.fillers)}
    lexicon = Lexicon([*(entry for entry in old.pronunciations if entry.word in kept), *new])
    return TextLanguage(
        with_lexicon(language, lexicon), Sentences(vocabulary, ids[ids >= 0]), new, lost
    )


def _parted(sentences: Sentences, lexicon: Lexicon) -> Sentences:
    """With the words apart that a dash or a dot joins. The vocabulary may then repeat a word."""
    parts = [written_tokens(token, lexicon) or [token] for token in sentences.vocabulary]
    tokens = gather_rows(offsets_of(np.array(list(map(len, parts)))), sentences.tokens)[1]
    return Sentences(list(chain.from_iterable(parts)), tokens)


def _bare(token: str) -> str:
    if is_markup(token):
        return token
    words = Normalizer()(token) if is_numeral(token) else []  # which keeps signs such as %
    return words[0] if len(words) == 1 else bare(token)


def with_lexicon(language: Language, lexicon: Lexicon) -> Language:
    """Words that stay keep what training learnt about the pauses after them."""
    pauses = language.pause_probabilities
    if pauses is not None:
        learnt = dict(zip(language.lexicon.pronunciations, pauses.tolist(), strict=True))
        usual = language.silence_probability
        pauses = np.array([learnt.get(entry, usual) for entry in lexicon.pronunciations])
    return replace(language, lexicon=lexicon, pause_probabilities=pauses)
