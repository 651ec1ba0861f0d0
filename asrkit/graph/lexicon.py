"""L: the transducer from phones to words."""

import math
from collections import Counter

import numpy as np

from asrkit.graph.grammar import backoff_label
from asrkit.graph.graph import EPSILON, FINAL, Arcs, Graph
from asrkit.lang.language import Language
from asrkit.ragged import offsets_of, rows_of

_START, _BETWEEN_WORDS, _BEFORE_SILENCE, _FIRST_INNER = range(4)


def lexicon_graph(language: Language) -> Graph:
    """L with optional silence, pronunciation probabilities and disambiguation symbols.

    Labels from `phones.size` up are the symbols #0, #1, ... The first lets G's back-off arcs
    through, and the others tell homophones apart. Prefixes need none, because the last phone of
    a word is marked as such.
    """
    table, first_symbol = language.table, language.phones.size
    ranks = _homophone_ranks(language)
    ambiguous = ranks > 0
    labels = np.insert(
        table.phones, table.phone_offsets[1:][ambiguous], first_symbol + ranks[ambiguous]
    )
    lengths = np.diff(table.phone_offsets) + ambiguous
    offsets, rows = offsets_of(lengths), rows_of(lengths)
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


def _homophone_ranks(language: Language) -> np.ndarray:
    """0 for a pronunciation that is unique, else 1, 2, ... among those that sound alike."""
    sounds = [entry.phones for entry in language.lexicon.pronunciations]
    totals, seen = Counter(sounds), Counter[tuple[str, ...]]()
    ranks = []
    for sound in sounds:
        seen[sound] += 1
        ranks.append(seen[sound] if totals[sound] > 1 else 0)
    return np.array(ranks)
