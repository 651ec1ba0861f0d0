"""Rescoring lattices whose words come from classes, by another n-gram model of those classes.

The scores inside the classes stay. Only those of the old n-gram model give way to the new.
"""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asrkit.errors import require, some_of
from asrkit.graph.classes.compiling import WordClasses
from asrkit.graph.graph import FINAL
from asrkit.kernels.jit import kernel
from asrkit.lang.terms import UNKNOWN, class_token
from asrkit.lattice.expansion import Histories, follow, split_by_history
from asrkit.lattice.indexing import EMPTY
from asrkit.lattice.lattice import WordLattice
from asrkit.lattice.rescoring import scored_by
from asrkit.lm.arpa import read_arpa
from asrkit.lm.classes import with_class_tokens, with_unknown
from asrkit.lm.lookup import LmTable, lm_table


class _Entries(NamedTuple):
    """The classes as one acceptor, whose state 0 is outside them all."""

    keys: np.ndarray  # of its arcs, ascending: the state × len(tokens) + the word
    destinations: np.ndarray
    tokens: np.ndarray  # by word id: what the n-grams call the entry that it begins


class ClassRescorer:
    """Words are read as entries by the longest match, as `lm estimate --class` reads a text."""

    def __init__(self, arpa: Path, classes: WordClasses, old: LmTable) -> None:
        language, lexicon = classes.language, classes.language.lexicon
        used = {x: word for x, word in language.tokens.items() if word < len(old.symbols)}
        used = {name: word for name, word in used.items() if old.symbols[word] == word}
        lm, found = with_class_tokens(read_arpa(arpa), used.keys() - {UNKNOWN}, lexicon)
        lacking = sorted(used.keys() - {*found, UNKNOWN})
        require(
            not lacking,
            f"{arpa}: it has no {some_of(map(class_token, lacking))}. Give it the classes with "
            "`asrkit lm classify`, or estimate it with --class.",
        )
        if UNKNOWN in used:
            lm = with_unknown(lm, math.exp(old.scores[used[UNKNOWN]]))
        self._old, self._new = old, lm_table(lm, lexicon)
        self._entries = _entries(classes, set(used.values()))

    def __call__(self, lattice: WordLattice) -> WordLattice:
        columns = lattice.arc_offsets, lattice.destinations, lattice.words
        fill = partial(_read_entries, *columns, self._entries)
        expansion, values = split_by_history(fill, lattice.num_states, lattice.num_arcs, 0)
        lattice, tokens = expansion.apply(lattice), values.astype(np.int32)
        for table, sign in (self._old, -1), (self._new, 1):
            expansion, scores = scored_by(table, lattice, tokens)
            lattice, tokens = expansion.apply(lattice), tokens[expansion.arcs]
            lattice = replace(lattice, lm_scores=lattice.lm_scores + sign * scores.astype("f4"))
        return lattice


def _entries(classes: WordClasses, used: set[int]) -> _Entries:
    language, first = classes.language, 1
    tokens = np.arange(len(language.lexicon.words) + 1, dtype=np.int32)
    rows = [np.array([[np.iinfo(np.int32).max, 0, 0]])]  # which no search passes
    for token, graph in classes.closed().items():
        if graph is None or token not in used:
            continue
        sources, destinations, labels = graph.arcs[graph.labels != FINAL, :3].T.astype(int)
        words = language.lattice_words[labels]
        # Where a lattice has one arc for a whole unknown word, that ends the entry.
        destinations = (first + destinations) * ~language.begins_unknown[labels]
        tokens[words[(sources == 0) & (words > len(language.base.lexicon.words))]] = token
        rows += [np.column_stack([first + sources, words, destinations])]
        rows += [np.column_stack([0 * sources, words, destinations])[sources == 0]]
        first += graph.num_states
    sources, words, destinations = np.concatenate(rows).T
    keys, places = np.unique(sources * len(tokens) + words, return_index=True)
    return _Entries(keys, destinations[places], tokens)


@kernel
def _read_entries(
    offsets: np.ndarray,
    destinations: np.ndarray,
    words: np.ndarray,
    entries: _Entries,
    histories: Histories,
) -> bool:
    """Each arc's value is its token, or 0 if it goes on with an entry."""
    for state in range(len(histories.nodes_of_state) - 1):
        node = histories.nodes_of_state[state]
        while node != EMPTY:
            for arc in range(offsets[state], offsets[state + 1]):
                inside, word, token = int(histories.nodes[node].history), words[arc], 0
                if word:
                    inside = _step(entries, inside, word) if inside else -1
                    if inside < 0:
                        inside, token = max(_step(entries, 0, word), 0), entries.tokens[word]
                if not follow(histories, node, arc, destinations[arc], inside, np.float64(token)):
                    return False
            node = histories.nodes[node].next
    return True


@kernel
def _step(entries: _Entries, state: int, word: int) -> int:
    key = state * len(entries.tokens) + word
    place = np.searchsorted(entries.keys, key)
    return int(entries.destinations[place]) if entries.keys[place] == key else -1
