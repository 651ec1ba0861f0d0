"""G: a back-off n-gram model as a graph over a lexicon's words.

Allauzen, Mohri and Roark (2003), "Generalized algorithms for constructing statistical language
models". A path that backs off only where its state has no arc for the next word scores exactly
what the model gives the sentence.
"""

from typing import NamedTuple

import numpy as np

from asrkit.errors import require, some_of
from asrkit.graph.graph import FINAL, Arcs, Graph
from asrkit.graph.numbering import on_paths
from asrkit.lang.lexicon import SENTENCE_END, SENTENCE_START, Lexicon
from asrkit.lm.ngram import NgramModel
from asrkit.lm.trie import ROOT, NgramTrie
from asrkit.lm.vocabulary import DROPPED, END, START, match_vocabulary, usable_ngrams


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
    symbols, missing = match_vocabulary(lm, lexicon)
    require(
        ((symbols != DROPPED) & (symbols < START)).any(),
        "The language model shares no word with the lexicon. "
        f"It has: {some_of(lm.vocabulary) or 'no words'}. The lexicon has: "
        f"{some_of(lexicon.words)}. Check that they are for the same language and spelling.",
    )
    trie = NgramTrie([usable_ngrams(ngrams, symbols) for ngrams in lm.ngrams])
    start = int(trie.children(np.array([ROOT]), np.array([START]))[0]) if lm.order > 1 else ROOT
    arcs = _node_arcs(trie, start, backoff_label(lexicon))
    arcs = arcs.where(on_paths(arcs.sources, arcs.destinations, start, final=len(trie)))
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


def _node_arcs(trie: NgramTrie, start: int, backoff: int) -> _NodeArcs:
    """An arc for each n-gram and a back-off arc for each history, unless their weight is zero."""
    predicted = trie.listed & np.isfinite(trie.log_probabilities)
    is_state = _needed_histories(trie, predicted, start)
    landings, detours = trie.landings(is_state)
    nodes = np.arange(1, len(trie))
    ngrams = nodes[(predicted | is_state)[1:] & (trie.words[1:] != START)]
    histories = nodes[is_state[1:]]
    ends, shorter = trie.words[ngrams] == END, trie.suffixes[histories]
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


def _number_states(arcs: _NodeArcs, start: int, size: int) -> np.ndarray:
    """[size]: consecutive states for the nodes that arcs leave, with 0 for `start`."""
    used = np.zeros(size, bool)
    used[arcs.sources] = True
    used[start] = False
    return np.cumsum(used) * used
