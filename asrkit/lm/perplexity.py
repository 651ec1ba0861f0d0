"""How well a model predicts a text.

Jelinek, Mercer, Bahl and Baker (1977), "Perplexity: a measure of the difficulty of speech
recognition tasks".
"""

from typing import NamedTuple

import numpy as np

from asrkit.errors import require
from asrkit.lm.ngram import NgramModel
from asrkit.lm.sentences import END_ID, NO_WORD, START_ID, UNKNOWN_ID, Sentences
from asrkit.lm.trie import NgramTrie

_BATCH_TOKENS = 1 << 20


class Perplexity(NamedTuple):
    """Over the ends of sentences, and the words other than the `unknown` ones."""

    perplexity: float
    sentences: int
    words: int
    unknown: int


def perplexity(lm: NgramModel, text: Sentences) -> Perplexity:
    """A word is unknown if the model lacks it or gives it no probability, or if it is `<unk>`."""
    scores = token_scores(lm, text)
    is_word, scored = text.tokens > END_ID, np.isfinite(scores)
    require(
        (is_word & scored).any(),
        "The language model knows no word of the text. Check that they are for the same language "
        "and spelling.",
    )
    with np.errstate(over="ignore"):
        value = float(np.exp(-scores[scored].mean()))
    masks = text.tokens == END_ID, is_word, is_word & ~scored
    return Perplexity(value, *(int(mask.sum()) for mask in masks))


def token_scores(lm: NgramModel, text: Sentences) -> np.ndarray:
    """[tokens]: natural logs of probabilities, and `-inf` for `<s>` and unknown words.

    In a history, an unknown word is the model's `<unk>`.
    """
    ids = text._replace(tokens=np.append(text.tokens, UNKNOWN_ID)).ids_in(lm.vocabulary)
    words, unknown = np.where(ids == NO_WORD, ids[-1], ids)[:-1], ids[-1]
    trie, scores = NgramTrie(lm.ngrams), np.empty(len(words))
    starts = np.flatnonzero(text.tokens == START_ID)
    for first in range(0, len(words), _BATCH_TOKENS):
        places = np.arange(first, min(first + _BATCH_TOKENS, len(words)))
        earliest = starts[np.searchsorted(starts, places, "right") - 1]
        windows = places[:, None] + np.arange(1 - lm.order, 1)
        ngrams = np.where(windows >= earliest[:, None], words[windows.clip(min=0)], NO_WORD)
        scores[places] = trie.score(ngrams)
    scores[(words == unknown) | (text.tokens == START_ID)] = -np.inf
    return scores
