"""Random back-off models, and the definition of their probabilities, on dictionaries."""

import math
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from asrkit.lang.lexicon import Lexicon
from asrkit.lang.pronunciations import Pronunciation
from asrkit.lm.estimation import EstimationConfig, estimate
from asrkit.lm.ngram import NgramModel, Ngrams
from asrkit.lm.sentences import read_sentences


def lexicon_of(words):
    return Lexicon(Pronunciation(word, ("x",)) for word in words)


def model_of(table, order=None):
    """From {words: (log probability, log back-off)}; the words may be one string."""
    table = {tuple(key.split()) if isinstance(key, str) else key: table[key] for key in table}
    order = order or max(map(len, table))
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


def assert_normalized(lm):
    """After every listed history, and one that is not."""
    table = table_of(lm)
    for history in [(), ("never seen",), *(words for words in table if len(words) < lm.order)]:
        logs = [log_probability(table, lm.order, history, word) for word in lm.vocabulary]
        assert abs(np.exp(logs).sum() - 1) < 1e-4, history


def random_lines(seed, count, size=20):
    """Words of very unequal frequency, each of which depends on the one before."""
    rng = np.random.default_rng(seed)
    steps = (rng.zipf(1.7, rng.integers(1, 9)) for _ in range(count))
    return [" ".join(f"w{word}" for word in np.cumsum(each) % size) for each in steps]


def text_of(lines):
    with TemporaryDirectory() as folder:
        path = Path(folder, "text")
        path.write_text("\n".join(lines), encoding="utf-8")
        return read_sentences([path])


def trained(lines, **settings):
    return estimate(text_of(lines), EstimationConfig(**settings))[0]
