"""Random back-off models, and the definition of their probabilities, on dictionaries."""

import math

import numpy as np

from asrkit.lm.ngram import NgramModel, Ngrams


def model_of(table, order):
    """From {words: (log probability, log back-off)}."""
    vocabulary = sorted({word for words in table for word in words})
    orders = []
    for n in range(1, order + 1):
        rows = {words: weights for words, weights in table.items() if len(words) == n}
        ids = np.array([[vocabulary.index(word) for word in words] for words in rows], np.int32)
        weights = np.array(list(rows.values()), np.float32).reshape(-1, 2)
        orders.append(Ngrams(ids.reshape(-1, n), weights[:, 0].copy(), weights[:, 1].copy()))
    return NgramModel(vocabulary, tuple(orders))


def table_of(lm):
    return {
        tuple(lm.vocabulary[word] for word in words): (float(probability), float(backoff))
        for ngrams in lm.ngrams
        for words, probability, backoff in zip(*ngrams, strict=True)
    }


def random_table(rng, words, order):
    """Not normalized, and with n-grams whose prefixes and suffixes are missing."""
    ngrams = [(word,) for word in ["<s>", "</s>", *words]]
    for n in range(2, order + 1):
        for _ in range(rng.integers(12)):
            inner = rng.choice(words, n - 2)
            ngrams.append((rng.choice(["<s>", *words]), *inner, rng.choice(["</s>", *words])))
    return {tuple(map(str, ngram)): (-3 * rng.random(), rng.normal()) for ngram in ngrams}


def log_probability(table, order, history, word):
    history = tuple(history)[max(len(history) - order + 1, 0) :]
    if (*history, word) in table:
        return table[(*history, word)][0]
    if not history:
        return -math.inf
    return table.get(history, (0, 0))[1] + log_probability(table, order, history[1:], word)


def sentence_log_probability(table, order, words):
    tokens = ["<s>", *words, "</s>"]
    return sum(log_probability(table, order, tokens[:i], tokens[i]) for i in range(1, len(tokens)))
