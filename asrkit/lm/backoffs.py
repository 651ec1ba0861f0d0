"""Back-off weights that make each history's probabilities add up.

Katz (1987), "Estimation of probabilities from sparse data for the language model component of a
speech recognizer".
"""

import numpy as np

from asrkit.lm.trie import NgramTrie

MIN_MASS = 1e-6  # one minus a sum of float32 probabilities means nothing below this


def shorter_scores(trie: NgramTrie, level: slice) -> np.ndarray:
    """The log probability of each node's word after its history less the first word."""
    return trie.advance(trie.suffixes[trie.parents[level]], trie.words[level])[0]


def unclaimed(trie: NgramTrie, level: slice, log_probabilities: np.ndarray) -> np.ndarray:
    """[nodes before `level`]: one minus the sum over each node's children in `level`."""
    claimed = np.bincount(trie.parents[level], np.exp(log_probabilities), level.start)
    return np.maximum(1 - claimed, MIN_MASS)


def set_backoffs(trie: NgramTrie, spare: np.ndarray | None = None) -> None:
    """Give the words that a history does not list `spare` [nodes], or else all that is left."""
    trie.backoffs[:] = 0
    for level in trie.levels[1:]:  # shortest first: each order backs off through those below
        histories = np.unique(trie.parents[level])
        left = unclaimed(trie, level, trie.log_probabilities[level]) if spare is None else spare
        room = unclaimed(trie, level, shorter_scores(trie, level))
        trie.backoffs[histories] = np.log(left[histories] / room[histories])
