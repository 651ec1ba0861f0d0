"""Mixing models into one back-off model.

The weights are fitted as in Jelinek and Mercer (1980), "Interpolated estimation of Markov source
parameters from sparse data". The models are merged as in Stolcke (2002), "SRILM: an extensible
language modeling toolkit".
"""

import math
from collections.abc import Sequence

import numpy as np

from asrkit.errors import require
from asrkit.io.text import matching_form
from asrkit.lm.backoffs import set_backoffs
from asrkit.lm.ngram import NgramModel, Ngrams
from asrkit.lm.perplexity import token_scores
from asrkit.lm.sentences import END_ID, Sentences
from asrkit.lm.trie import NgramTrie

_MAX_ITERATIONS = 1000
_TOLERANCE = 1e-6


def interpolate(models: Sequence[NgramModel], weights: Sequence[float]) -> NgramModel:
    """Each n-gram of any model gets the mixture's probability, and all others back off.

    The weights are scaled to sum to 1. A model gives no probability to the words that it lacks.
    """
    require(
        len(weights) == len(models) and all(0 < weight < math.inf for weight in weights),
        f"The weights are {list(weights)}. Give a number above 0 for each of the "
        f"{len(models)} models.",
    )
    models = _with_one_vocabulary(models)
    orders = range(max(lm.order for lm in models))
    union = NgramTrie(
        [Ngrams.joined(lm.ngrams[n] for lm in models if n < lm.order) for n in orders]
    )
    ngrams, mixture = union.ngrams(), np.zeros(len(union))
    for lm, weight in zip(models, weights, strict=True):
        trie = NgramTrie(lm.ngrams)
        for level, (words, _, _) in zip(union.levels, ngrams, strict=True):
            mixture[level] += weight / sum(weights) * np.exp(trie.score(words))
    with np.errstate(divide="ignore"):
        union.log_probabilities[:] = np.log(mixture)
    set_backoffs(union)
    return NgramModel(models[0].vocabulary, union.ngrams())


def fit_weights(models: Sequence[NgramModel], text: Sentences) -> list[float]:
    """The weights under which the mixture finds the text likeliest, by expectation maximization."""
    scores = np.stack([token_scores(lm, text) for lm in models])
    known = np.isfinite(scores).any(axis=0)
    require(
        (text.tokens[known] != END_ID).any(),
        "The language models know no word of the held-out text. Check that they are for the same "
        "language and spelling.",
    )
    likelihoods = np.exp(scores[:, known] - scores[:, known].max(axis=0))
    weights = np.full(len(models), 1 / len(models))
    for _ in range(_MAX_ITERATIONS):
        previous = weights
        weights = weights * (likelihoods / (weights @ likelihoods)).mean(axis=1)
        if np.abs(weights - previous).max() < _TOLERANCE:
            break
    return np.maximum(weights, _TOLERANCE).tolist()  # so that every model's words stay possible


def _with_one_vocabulary(models: Sequence[NgramModel]) -> list[NgramModel]:
    """A word that differs from an earlier model's only in case or apostrophes is that word."""
    ids: dict[str, int] = {}
    renumbered = []
    for lm in models:
        own = set(lm.vocabulary)
        unmatched = {matching_form(word): word for word in ids if word not in own}
        spellings = [
            word if word in ids else unmatched.pop(matching_form(word), word)
            for word in lm.vocabulary
        ]
        new = np.array([ids.setdefault(word, len(ids)) for word in spellings], np.int32)
        renumbered.append(tuple(each._replace(words=new[each.words]) for each in lm.ngrams))
    return [NgramModel(list(ids), ngrams) for ngrams in renumbered]
