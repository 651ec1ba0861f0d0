"""L: the transducer from phones to words.

Mohri, Pereira and Riley, "Weighted finite-state transducers in speech recognition", 2002.
"""

import math
from collections import Counter

import numpy as np

from asrkit.graph.grammar import backoff_label
from asrkit.graph.graph import EPSILON, FINAL, Arcs, Graph
from asrkit.kernels.ragged import offsets_of, ranges, rows_of
from asrkit.lang.language import Language

_START, _BETWEEN_WORDS, _BEFORE_SILENCE, _FIRST_INNER = range(4)


def lexicon_graph(language: Language) -> Graph:
    """L with optional silence, pronunciation probabilities and disambiguation symbols.

    Labels from `phones.size` up are the symbols #0, #1, ... The first lets G's back-off arcs
    through, and the others tell homophones apart. Prefixes need none, because the last phone of
    a word is marked as such.
    """
    table, first_symbol = language.table, language.phones.size
    labels, offsets = disambiguated_phones(language, np.arange(len(table.words)))
    rows = rows_of(np.diff(offsets))
    first, last = offsets[:-1], offsets[1:] - 1

    destinations = _FIRST_INNER + np.arange(len(labels)) - rows
    sources, scores, words = destinations - 1, np.zeros(len(labels)), np.zeros_like(labels)
    sources[first], scores[first], words[first] = _BETWEEN_WORDS, table.scores, table.words
    inner = np.delete(np.arange(len(labels)), last)
    pause, no_pause = np.log(table.pause_probabilities), np.log1p(-table.pause_probabilities)
    silence = language.phones.optional_silence
    return Graph.build(
        Arcs(_START, _BETWEEN_WORDS, EPSILON, math.log1p(-language.silence_probability)),
        Arcs(_START, _BETWEEN_WORDS, silence, math.log(language.silence_probability)),
        Arcs(sources[inner], destinations[inner], labels[inner], scores[inner], words[inner]),
        Arcs(sources[last], _BETWEEN_WORDS, labels[last], scores[last] + no_pause, words[last]),
        Arcs(sources[last], _BEFORE_SILENCE, labels[last], scores[last] + pause, words[last]),
        Arcs(_BEFORE_SILENCE, _BETWEEN_WORDS, silence),
        Arcs(_BETWEEN_WORDS, _BETWEEN_WORDS, first_symbol, 0.0, backoff_label(language.lexicon)),
        Arcs(_BETWEEN_WORDS, 0, FINAL),
    )


def disambiguated_phones(language: Language, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The labels of those pronunciations, end to end, and the offset of each.

    Of the ones that sound alike, each ends in a symbol of its own.
    """
    table, ranks = language.table, _homophone_ranks(language, rows)
    lengths, ambiguous = np.diff(table.phone_offsets)[rows], ranks > 0
    phones = table.phones[ranges(table.phone_offsets[rows], lengths)]
    symbols = language.phones.size + ranks[ambiguous]
    labels = np.insert(phones, np.cumsum(lengths)[ambiguous], symbols)
    return labels, offsets_of(lengths + ambiguous)


def _homophone_ranks(language: Language, rows: np.ndarray) -> np.ndarray:
    """0 for a pronunciation that is unique, else 1, 2, ... among those that sound alike."""
    sounds = [language.lexicon.pronunciations[row].phones for row in rows.tolist()]
    totals, seen = Counter(sounds), Counter[tuple[str, ...]]()
    ranks = []
    for sound in sounds:
        seen[sound] += 1
        ranks.append(seen[sound] if totals[sound] > 1 else 0)
    return np.array(ranks, np.int64)
