"""N-grams as a prefix tree with suffix links, built an order at a time.

The links are the failure function of Aho and Corasick (1975), "Efficient string matching".
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from asrkit.kernels.ragged import offsets_of
from asrkit.lm.ngram import Ngrams

ROOT = 0
_WORD_BITS = 32


class NgramTrie:
    """One node for each n-gram and each prefix of one, sorted by parent and then by word.

    A prefix that the model does not list gets the probability that backing off gives it. Of an
    n-gram that is listed twice, the first counts.

    Attributes:
        levels: `levels[n - 1]` is the slice of nodes with n words. `ROOT` has none.
        parents: [nodes], the node without its last word.
        words: [nodes], the last word.
        suffixes: [nodes], the node of the longest proper suffix that has one.
        listed: bool [nodes], whether the model lists the node.
        log_probabilities, backoffs: float32 [nodes], as in `Ngrams`.
    """

    def __init__(self, orders: Sequence[Ngrams]) -> None:
        keys, ngram_nodes = _number_prefixes(orders)
        bounds = offsets_of(np.array([len(level) for level in keys])).tolist()
        self.levels = [slice(*level) for level in pairwise(bounds[1:])]
        self._keys = np.concatenate(keys)
        self.parents, self.words = np.divmod(self._keys.clip(min=0), 1 << _WORD_BITS)
        self._store_weights(orders, ngram_nodes)
        self.suffixes = np.full(len(self), ROOT)
        for level in self.levels[1:]:
            self._link(np.arange(level.start, level.stop))

    def __len__(self) -> int:
        return len(self._keys)

    def children(self, nodes: np.ndarray, words: np.ndarray) -> np.ndarray:
        """The node that each word leads to from each node, or `ROOT` where there is none."""
        keys = _keys_of(nodes, words)
        places = np.searchsorted(self._keys, keys).clip(max=len(self) - 1)
        return np.where(self._keys[places] == keys, places, ROOT)

    def advance(self, histories: np.ndarray, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log probability of each word after each node, and the node that they end in.

        A word that has no unigram, such as -1, gives `-inf` and `ROOT`.
        """
        scores, reached = np.zeros(len(words)), np.full(len(words), ROOT)
        places = np.arange(len(words))
        while len(places):
            found = reached[places] = self.children(histories, words[places])
            done = (found != ROOT) | (histories == ROOT)
            scores[places] += np.where(
                done, self.log_probabilities[found], self.backoffs[histories]
            )
            places, histories = places[~done], self.suffixes[histories[~done]]
        return scores, reached

    def score(self, ngrams: np.ndarray) -> np.ndarray:
        """The log probability of the last word of each row of [count, n], given the others."""
        nodes = np.full(len(ngrams), ROOT)
        for words in ngrams.T[-len(self.levels) :]:
            scores, nodes = self.advance(nodes, words)
        return scores

    def ngrams(self, kept: np.ndarray | None = None) -> tuple[Ngrams, ...]:
        """All nodes, or those of the mask `kept`, as sorted n-grams."""
        orders = []
        for order, level in enumerate(self.levels, 1):
            nodes = np.arange(level.start, level.stop)
            nodes = prefixes = nodes if kept is None else nodes[kept[level]]
            words = np.empty((len(nodes), order), np.int32)
            for position in reversed(range(order)):
                words[:, position], prefixes = self.words[prefixes], self.parents[prefixes]
            orders.append(Ngrams(words, self.log_probabilities[nodes], self.backoffs[nodes]))
        return tuple(orders)

    def landings(self, is_state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each node's longest suffix that is a state, and the back-off weight of the way there."""
        landings, detours = np.arange(len(self)), np.zeros(len(self), np.float32)
        for level in self.levels:
            nodes = level.start + np.flatnonzero(~is_state[level])
            landings[nodes] = landings[self.suffixes[nodes]]
            detours[nodes] = self.backoffs[nodes] + detours[self.suffixes[nodes]]
        return landings, detours

    def _store_weights(self, orders: Sequence[Ngrams], ngram_nodes: list[np.ndarray]) -> None:
        self.listed = np.zeros(len(self), bool)
        self.log_probabilities = np.full(len(self), -np.inf, np.float32)
        self.backoffs = np.zeros(len(self), np.float32)
        for ngrams, repeated_nodes in zip(orders, ngram_nodes, strict=True):
            nodes, firsts = np.unique(repeated_nodes, return_index=True)
            self.listed[nodes] = True
            self.log_probabilities[nodes] = ngrams.log_probabilities[firsts]
            self.backoffs[nodes] = ngrams.backoffs[firsts]
        self.backoffs[self.levels[-1]] = 0  # the longest n-grams are never a history

    def _link(self, nodes: np.ndarray) -> None:
        """Back off from each node's history until its word is found. Lower levels are linked."""
        histories = self.parents[nodes]
        weights = np.zeros(len(nodes), np.float32)
        while len(nodes):
            weights = weights + self.backoffs[histories]
            histories = self.suffixes[histories]
            found = self.children(histories, self.words[nodes])
            self.suffixes[nodes] = found
            unlisted = ~self.listed[nodes]
            backed_off = weights[unlisted] + self.log_probabilities[found[unlisted]]
            self.log_probabilities[nodes[unlisted]] = backed_off
            going_on = (found == ROOT) & (histories != ROOT)
            nodes, histories, weights = nodes[going_on], histories[going_on], weights[going_on]


def _keys_of(nodes: np.ndarray, words: np.ndarray) -> np.ndarray:
    return (nodes.astype(np.int64) << _WORD_BITS) + words


def _number_prefixes(orders: Sequence[Ngrams]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The sorted keys of the nodes of each length from 0 up, and the node of each n-gram."""
    keys = [np.array([-1], np.int64)]
    nodes = [np.full(len(ngrams.words), ROOT) for ngrams in orders]
    for position in range(len(orders)):
        words = [ngrams.words[:, position] for ngrams in orders[position:]]
        prefixes = _keys_of(np.concatenate(nodes[position:]), np.concatenate(words))
        level, places = np.unique(prefixes, return_inverse=True)
        places += sum(map(len, keys))
        nodes[position:] = np.split(
            places, np.cumsum([len(each) for each in words[:-1]], dtype=int)
        )
        keys.append(level)
    return keys, nodes
