"""G: a back-off n-gram model as a graph over a lexicon's words.

Allauzen, Mohri and Roark (2003), "Generalized algorithms for constructing statistical language
models". A path that backs off only where its state has no arc for the next word scores exactly
what the model gives the sentence.
"""

from typing import NamedTuple

import numpy as np

from asrkit.errors import require, some_of
from asrkit.graph.graph import FINAL, Arcs, Graph
from asrkit.io.text import matching_form
from asrkit.lang.lexicon import SENTENCE_END, SENTENCE_START, Lexicon
from asrkit.lm.ngram import UNKNOWN_WORD, NgramModel, Ngrams
from asrkit.lm.trie import ROOT, NgramTrie
from asrkit.ragged import gather_rows, offsets_of

# Symbols are word ids, or one of these, which no lexicon is large enough to reach.
_DROPPED = 0
_START = 2**31 - 2
_END = 2**31 - 1
_MARKERS = {SENTENCE_START: _START, SENTENCE_END: _END}


class _NodeArcs(NamedTuple):
    """Arcs between the nodes of a trie. A `FINAL` arc leads one past the last node."""

    sources: np.ndarray
    destinations: np.ndarray
    labels: np.ndarray
    scores: np.ndarray

    def where(self, mask: np.ndarray) -> "_NodeArcs":
        return _NodeArcs(*(column[mask] for column in self))


def backoff_label(lexicon: Lexicon) -> int:
    """The label of G's back-off arcs, which keeps G deterministic. Their word is 0."""
    return len(lexicon.words) + 1


def grammar_graph(lm: NgramModel, lexicon: Lexicon) -> tuple[Graph, list[str]]:
    """G, deterministic and trimmed, and the model's words that the lexicon lacks.

    Labels and words are the lexicon's word ids, and state 0 is the history `<s>`. N-grams with a
    word that the lexicon lacks are dropped, and the rest are not renormalized.
    """
    symbols, missing = _match_vocabulary(lm, lexicon)
    require(
        ((symbols != _DROPPED) & (symbols < _START)).any(),
        "The language model shares no word with the lexicon. "
        f"It has: {some_of(lm.vocabulary) or 'no words'}. The lexicon has: "
        f"{some_of(lexicon.words)}. Check that they are for the same language and spelling.",
    )
    trie = NgramTrie([_usable_ngrams(ngrams, symbols) for ngrams in lm.ngrams])
    start = int(trie.children(np.array([ROOT]), np.array([_START]))[0]) if lm.order > 1 else ROOT
    arcs = _trim(_node_arcs(trie, start, backoff_label(lexicon)), start, final=len(trie))
    require(
        len(arcs.sources),
        f"The language model can never end a sentence: it gives {SENTENCE_END} no probability "
        f"after the lexicon's words. Build it from text with {SENTENCE_START} and {SENTENCE_END} "
        "around each sentence.",
    )
    states = _number_states(arcs, start, len(trie) + 1)
    words = np.where(
        (arcs.labels == FINAL) | (arcs.labels == backoff_label(lexicon)), 0, arcs.labels
    )
    numbered = Arcs(
        states[arcs.sources], states[arcs.destinations], arcs.labels, arcs.scores, words
    )
    return Graph.build(numbered), missing


def _match_vocabulary(lm: NgramModel, lexicon: Lexicon) -> tuple[np.ndarray, list[str]]:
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
    symbols = np.full(len(lm.vocabulary), _DROPPED, np.int32)
    symbols[list(owners.values())] = list(owners)
    return symbols, [lm.vocabulary[index] for index in sorted(missing)]


def _spells(lexicon: Lexicon, symbol: int, word: str) -> bool:
    return symbol < _START and lexicon.words[symbol - 1] == word


def _usable_ngrams(ngrams: Ngrams, symbols: np.ndarray) -> Ngrams:
    """In symbols, without those that have a dropped word or run across a sentence's edge."""
    words = symbols[ngrams.words]
    crossing = (words[:, 1:] == _START) | (words[:, :-1] == _END)
    usable = (words != _DROPPED).all(axis=1) & ~crossing.any(axis=1)
    return Ngrams(words[usable], ngrams.log_probabilities[usable], ngrams.backoffs[usable])


def _node_arcs(trie: NgramTrie, start: int, backoff: int) -> _NodeArcs:
    """An arc for each n-gram and a back-off arc for each history, unless their weight is zero."""
    predicted = trie.listed & np.isfinite(trie.log_probabilities)
    is_state = _needed_histories(trie, predicted, start)
    landings, detours = _landings(trie, is_state)
    nodes = np.arange(1, len(trie))
    ngrams = nodes[(predicted | is_state)[1:] & (trie.words[1:] != _START)]
    histories = nodes[is_state[1:]]
    ends, shorter = trie.words[ngrams] == _END, trie.suffixes[histories]
    ngram_arcs = _NodeArcs(
        trie.parents[ngrams],
        np.where(ends, len(trie), landings[ngrams]),
        np.where(ends, FINAL, trie.words[ngrams]),
        trie.log_probabilities[ngrams] + np.where(ends, 0, detours[ngrams]),
    )
    backoff_arcs = _NodeArcs(
        histories,
        landings[shorter],
        np.full(len(histories), backoff),
        trie.backoffs[histories] + detours[shorter],
    )
    arcs = _NodeArcs(*map(np.concatenate, zip(ngram_arcs, backoff_arcs, strict=True)))
    return arcs.where(np.isfinite(arcs.scores))


def _needed_histories(trie: NgramTrie, predicted: np.ndarray, start: int) -> np.ndarray:
    """bool [nodes]: the histories that predict a word, and the ones that lead to them."""
    needed = np.zeros(len(trie), bool)
    needed[[ROOT, start]] = True
    for level in reversed(trie.levels):
        needed[trie.parents[level][predicted[level] | needed[level]]] = True
    return needed


def _landings(trie: NgramTrie, is_state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's longest suffix that is a state, and the back-off weight of the way there."""
    landings, detours = np.arange(len(trie)), np.zeros(len(trie), np.float32)
    for level in trie.levels:
        nodes = level.start + np.flatnonzero(~is_state[level])
        landings[nodes] = landings[trie.suffixes[nodes]]
        detours[nodes] = trie.backoffs[nodes] + detours[trie.suffixes[nodes]]
    return landings, detours


def _trim(arcs: _NodeArcs, start: int, final: int) -> _NodeArcs:
    """The arcs that lie on some path from `start` to `final`, the highest node."""
    from_start = _reachable(arcs.sources, arcs.destinations, start, final + 1)
    to_final = _reachable(arcs.destinations, arcs.sources, final, final + 1)
    return arcs.where(from_start[arcs.sources] & to_final[arcs.destinations])


def _reachable(tails: np.ndarray, heads: np.ndarray, origin: int, size: int) -> np.ndarray:
    """bool [size], by breadth-first search along the arcs from `tails` to `heads`."""
    offsets = offsets_of(np.bincount(tails, minlength=size))
    heads = heads[np.argsort(tails)]
    reached, frontier = np.zeros(size, bool), np.array([origin])
    while len(frontier):
        reached[frontier] = True
        neighbors = heads[gather_rows(offsets, frontier)[1]]
        frontier = np.unique(neighbors[~reached[neighbors]])
    return reached


def _number_states(arcs: _NodeArcs, start: int, size: int) -> np.ndarray:
    """[size]: consecutive states for the nodes that arcs leave, with 0 for `start`."""
    used = np.zeros(size, bool)
    used[arcs.sources] = True
    used[start] = False
    return np.cumsum(used) * used
