"""Matching a language model's words with a lexicon's."""

import logging

import numpy as np

from asrkit.errors import some_of
from asrkit.io.text import matching_form
from asrkit.lang.lexicon import SENTENCE_END, SENTENCE_START, Lexicon
from asrkit.lm.ngram import UNKNOWN_WORD, NgramModel, Ngrams

logger = logging.getLogger(__name__)

# Symbols are word ids, or one of these, which no lexicon is large enough to reach.
DROPPED = 0
START = 2**31 - 2
END = 2**31 - 1
_MARKERS = {SENTENCE_START: START, SENTENCE_END: END}


def match_vocabulary(lm: NgramModel, lexicon: Lexicon) -> tuple[np.ndarray, list[str]]:
    """The symbol of each of the model's words, and the words that have none.

    Of words that match the same symbol, the exact spelling gets it, or else the likeliest.
    """
    likelihoods = np.full(len(lm.vocabulary), -np.inf)
    likelihoods[lm.ngrams[0].words[:, 0]] = lm.ngrams[0].log_probabilities
    owners: dict[int, int] = {}
    missing = []
    for index in np.argsort(-likelihoods, kind="stable").tolist():
        word = lm.vocabulary[index]
        symbol = _MARKERS.get(word.lower()) or lexicon.find_word(word)
        if symbol is None:
            if matching_form(word) != UNKNOWN_WORD:
                missing.append(index)
        elif symbol not in owners or word in _MARKERS or _spells(lexicon, symbol, word):
            owners[symbol] = index
    symbols = np.full(len(lm.vocabulary), DROPPED, np.int32)
    symbols[list(owners.values())] = list(owners)
    return symbols, [lm.vocabulary[index] for index in sorted(missing)]


def warn_of_missing(source: object, missing: list[str]) -> None:
    if missing:
        logger.warning(
            "%s: the lexicon lacks %d of its words, which cannot be recognised: %s",
            *(source, len(missing), some_of(missing, 10)),
        )


def _spells(lexicon: Lexicon, symbol: int, word: str) -> bool:
    return symbol < START and lexicon.words[symbol - 1] == word


def usable_ngrams(ngrams: Ngrams, symbols: np.ndarray) -> Ngrams:
    """In symbols, without those that have a dropped word or run across a sentence's edge."""
    words = symbols[ngrams.words]
    crossing = (words[:, 1:] == START) | (words[:, :-1] == END)
    usable = (words != DROPPED).all(axis=1) & ~crossing.any(axis=1)
    return Ngrams(words[usable], ngrams.log_probabilities[usable], ngrams.backoffs[usable])
