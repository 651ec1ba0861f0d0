"""Removing the n-grams that a model misses least.

Stolcke (1998), "Entropy-based pruning of backoff language models".
"""

import numpy as np

from asrkit.errors import require
from asrkit.lang.lexicon import SENTENCE_END, SENTENCE_START
from asrkit.lm.backoffs import MIN_MASS, set_backoffs, shorter_scores, unclaimed
from asrkit.lm.ngram import NgramModel
from asrkit.lm.trie import ROOT, NgramTrie


def prune(lm: NgramModel, threshold: float | None = None, size: int | None = None) -> NgramModel:
    """Keep the unigrams, the histories of what is kept, and the n-grams that matter.

    Args:
        threshold: An n-gram goes if its loss alone raises the perplexity by less than this share.
        size: The most n-grams to keep, unigrams included.
    """
    require(
        threshold is None or threshold >= 0, f"The threshold is {threshold}, but must be 0 or more."
    )
    trie = NgramTrie(lm.ngrams)
    words = trie.levels[0].stop - 1
    require(
        size is None or size >= words,
        f"The size is {size}, but pruning keeps every word. Give {words} or more.",
    )
    costs, spare = _costs(trie, _history_probabilities(trie, lm.vocabulary))
    for level in reversed(trie.levels[1:]):
        np.maximum.at(costs, trie.parents[level], costs[level])
    kept = costs >= np.log1p(threshold or 0)
    if size is not None:  # a stable sort puts a history before the n-grams that it ties with
        kept[np.argsort(-costs, kind="stable")[size + 1 :]] = False
    spare += np.bincount(trie.parents[~kept], np.exp(trie.log_probabilities[~kept]), len(trie))
    orders, spare = trie.ngrams(kept), np.maximum(spare[kept], MIN_MASS)
    del trie
    pruned = NgramTrie([orders[0], *(ngrams for ngrams in orders[1:] if len(ngrams.words))])
    set_backoffs(pruned, spare)
    return NgramModel(lm.vocabulary, pruned.ngrams())


def _history_probabilities(trie: NgramTrie, vocabulary: list[str]) -> np.ndarray:
    """[nodes], by the chain rule. Sentences start as often as they end."""
    probabilities = np.exp(trie.log_probabilities, dtype=np.float64)
    unigrams = np.arange(trie.levels[0].start, trie.levels[0].stop)
    spellings = np.array([word.lower() for word in vocabulary], object)[trie.words[unigrams]]
    ends = probabilities[unigrams[spellings == SENTENCE_END]]
    probabilities[unigrams[spellings == SENTENCE_START]] = ends.sum()
    probabilities[ROOT] = 1
    for level in trie.levels[1:]:
        probabilities[level] *= probabilities[trie.parents[level]]
    return probabilities


def _costs(trie: NgramTrie, priors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[nodes]: the relative entropy of removing each alone, and the mass that each backs off."""
    costs, spare = np.full(len(trie), np.inf), np.zeros(len(trie))
    for level in trie.levels[1:]:
        histories, own = trie.parents[level], trie.log_probabilities[level].astype(np.float64)
        shorter = shorter_scores(trie, level)
        room, backoffs = unclaimed(trie, level, shorter)[histories], trie.backoffs[histories]
        # From the weight, since one minus the sum of rounded probabilities may even be negative.
        left = spare[histories] = np.exp(np.minimum(backoffs + np.log(room), 0))
        with np.errstate(divide="ignore", invalid="ignore"):
            new_backoffs = np.log((left + np.exp(own)) / (room + np.exp(shorter)))
            change = _times(np.exp(own), own - shorter - new_backoffs)
            change += _times(left, backoffs - new_backoffs)
            costs[level] = np.fmax(_times(priors[histories], change), 0)
    return costs, spare


def _times(probabilities: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """What never happens costs nothing, even an infinite log."""
    return np.where(probabilities > 0, probabilities * logs, 0)
