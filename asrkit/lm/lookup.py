"""A language model as a table that kernels walk a word at a time, for decoding and rescoring.

The n-grams are a sorted array for each history, as in Heafield (2011), "KenLM: Faster and smaller
language model queries". A state is the longest end of the history that some n-gram goes on from
(Li and Khudanpur, 2008, "A scalable decoder for parsing-based machine translation with equivalent
language model state maintenance").
"""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asrkit.io.stored import Arrays, Format, parsing
from asrkit.io.text import matching_form
from asrkit.kernels.jit import kernel, leaf_kernel
from asrkit.kernels.ragged import offsets_of
from asrkit.lang.lexicon import Lexicon
from asrkit.lm.arpa import read_arpa
from asrkit.lm.cache import cached, is_cached
from asrkit.lm.ngram import LOG10_ZERO, UNKNOWN_WORD, NgramModel, Ngrams
from asrkit.lm.trie import ROOT, NgramTrie
from asrkit.lm.vocabulary import DROPPED, END, START, match_vocabulary, usable_ngrams

# Stands for the logarithm of zero, as -99 does in ARPA, so that scores can be subtracted.
IMPOSSIBLE = np.float32(LOG10_ZERO * math.log(10))

_FORMAT = Format("asrkit-lm-table", 1)
_CACHE_RECIPE = "table 1"  # a new number for each change in the table that a file gives


class LmTable(NamedTuple):
    """Histories are states, and n-grams are arcs. State 0 is the empty history.

    State 0 has an arc for every symbol, whose index is the symbol. Scores are natural logs, finite.

    Attributes:
        start: The state after `<s>`.
        end: The symbol of `</s>`.
        symbols: uint32 [words + 1], by word id. That of `<unk>`, or else 0, if the model lacks it.
        offsets: uint32 [states + 1], where each state's arcs begin.
        backoffs: float32 [states], the score of going to `shorter`.
        shorter: uint32 [states], the state to back off to.
        labels: uint32 [arcs], symbols, rising within a state.
        scores: float32 [arcs].
        destinations: uint32 [arcs].
    """

    start: int
    end: int
    symbols: np.ndarray
    offsets: np.ndarray
    backoffs: np.ndarray
    shorter: np.ndarray
    labels: np.ndarray
    scores: np.ndarray
    destinations: np.ndarray


@kernel
def step(table: LmTable, state: int | np.uint32, word: int) -> tuple[np.float32, np.uint32]:
    """The score of a lexicon's word id (from 1), and the state after it.

    Where the next word is sure to back off, the score includes that weight already, so it is the
    sum over a sentence that is the model's log probability.
    """
    symbol = table.symbols[word]
    if symbol == DROPPED:
        return IMPOSSIBLE, np.uint32(ROOT)
    return follow_symbol(table, np.uint32(state), symbol)


@kernel
def end_score(table: LmTable, state: int) -> np.float32:
    """The score of ending the sentence."""
    return follow_symbol(table, np.uint32(state), np.uint32(table.end))[0]


@kernel
def follow_symbol(
    table: LmTable, state: np.uint32, symbol: np.uint32
) -> tuple[np.float32, np.uint32]:
    one, score = np.uint64(1), np.float32(0)  # unsigned indexes need no test for being negative
    while state != ROOT:
        arc = np.uint64(table.offsets[state])
        count = np.uint64(table.offsets[state + one]) - arc  # a state has at least one arc
        while count > one:  # a search without branches, which could not be predicted
            half = count >> one
            arc = arc + half if table.labels[arc + half] <= symbol else arc
            count -= half
        if table.labels[arc] == symbol:
            return score + table.scores[arc], table.destinations[arc]
        score += table.backoffs[state]
        state = table.shorter[state]
    return score + table.scores[symbol], table.destinations[symbol]


@leaf_kernel
def lower_bound(values: np.ndarray, low: int, high: int, wanted: np.uint32) -> int:
    """The first place in `low:high` of the ascending `values` that is not less than `wanted`."""
    while low < high:
        middle = (low + high) >> 1
        is_less = values[np.uint64(middle)] < wanted
        low, high = middle + 1 if is_less else low, high if is_less else middle
    return low


def lm_table(lm: NgramModel, lexicon: Lexicon) -> LmTable:
    """N-grams with a word that the lexicon lacks are dropped; the rest are not renormalized."""
    unknown, start, end = (len(lexicon.words) + extra for extra in (1, 2, 3))
    symbols, _ = match_vocabulary(lm, lexicon)
    unknown = _claim_unknown(lm, symbols, unknown)
    by_word = np.arange(len(lexicon.words) + 1, dtype=np.uint32)
    by_word[~np.isin(by_word, symbols)] = unknown

    orders = [usable_ngrams(ngrams, symbols) for ngrams in lm.ngrams]
    for ngrams in orders:
        ngrams.words[ngrams.words == START] = start
        ngrams.words[ngrams.words == END] = end
    orders[0] = _with_every_symbol(orders[0], end)
    trie = NgramTrie(orders)
    del orders

    arc_counts = np.bincount(trie.parents[1:], minlength=len(trie))
    is_state = arc_counts > 0
    landings, detours = trie.landings(is_state)
    states = (np.cumsum(is_state, dtype=np.uint32) - np.uint32(1))[landings]
    scores = trie.log_probabilities + np.where(trie.words == end, np.float32(0), detours)
    shorter = trie.suffixes[is_state]
    table = LmTable(
        int(states[start]),
        end,
        by_word,
        (offsets_of(arc_counts[is_state]) + 1).astype(np.uint32),
        np.maximum(trie.backoffs[is_state] + detours[shorter], IMPOSSIBLE),
        states[shorter],
        trie.words.astype(np.uint32),
        np.maximum(scores, IMPOSSIBLE),
        states,
    )
    return table if is_state[start] else _with_start_state(table, detours[start])


def read_lm_table(path: Path | str, lexicon: Lexicon) -> LmTable:
    """The table of an ARPA file. That of a large one is kept in the user's cache."""
    path = Path(path)

    def build() -> Arrays:
        return pack_table(lm_table(read_arpa(path), lexicon))

    recipe = "\n".join([_CACHE_RECIPE, *lexicon.words])
    return unpack_table(cached(path, recipe, build) if is_cached(path) else build())


def save_lm_table(table: LmTable, path: Path | str) -> None:
    _FORMAT.write_arrays(Path(path), pack_table(table))


def load_lm_table(path: Path | str) -> LmTable:
    arrays, _ = _FORMAT.read_arrays(Path(path))
    with parsing(Path(path)):
        table = unpack_table(arrays)
        if not _is_sound(table):
            raise ValueError("its arrays do not fit together")
    return table


def pack_table(table: LmTable, prefix: str = "") -> Arrays:
    return {prefix + name: np.atleast_1d(value) for name, value in table._asdict().items()}


def unpack_table(arrays: Arrays, prefix: str = "") -> LmTable:
    start, end, *rest = (arrays[prefix + name] for name in LmTable._fields)
    return LmTable(int(start[0]), int(end[0]), *rest)


def _claim_unknown(lm: NgramModel, symbols: np.ndarray, spare: int) -> int:
    """The symbol of the model's `<unk>`, which gets `spare` if the lexicon gave it none."""
    found = [i for i, word in enumerate(lm.vocabulary) if matching_form(word) == UNKNOWN_WORD]
    if found and not symbols[found].any():
        symbols[found[0]] = spare
    return int(symbols[found].max(initial=DROPPED))


def _with_every_symbol(unigrams: Ngrams, last: int) -> Ngrams:
    """This makes each symbol's node the symbol itself. Of two equal n-grams, the first counts."""
    every = Ngrams(
        np.arange(1, last + 1, dtype=np.int32)[:, None],
        np.full(last, -np.inf, np.float32),
        np.zeros(last, np.float32),
    )
    return Ngrams.joined([unigrams, every])


def _with_start_state(table: LmTable, backoff: float) -> LmTable:
    """No n-gram goes on from `<s>`, but no earlier word can take its back-off weight either."""

    def appended(array: np.ndarray, value: float) -> np.ndarray:
        return np.append(array, np.array([value], array.dtype))

    return table._replace(
        start=len(table.shorter),
        offsets=appended(table.offsets, len(table.labels) + 1),
        backoffs=appended(table.backoffs, max(backoff, float(IMPOSSIBLE))),
        shorter=appended(table.shorter, ROOT),
        labels=appended(table.labels, DROPPED),  # an arc that no word takes
        scores=appended(table.scores, 0),
        destinations=appended(table.destinations, ROOT),
    )


def _is_sound(table: LmTable) -> bool:
    """Whether every walk ends and stays inside the arrays, which kernels do not check."""
    states, arcs = len(table.shorter), len(table.labels)
    weights = table.backoffs, table.scores
    indexes = table.symbols, table.offsets, table.shorter, table.labels, table.destinations
    return bool(
        all(array.dtype == np.float32 and array.ndim == 1 for array in weights)
        and all(array.dtype == np.uint32 and array.ndim == 1 for array in indexes)
        and len(table.backoffs) == len(table.offsets) - 1 == states
        and len(table.scores) == len(table.destinations) == table.offsets[-1] == arcs
        and 0 <= table.start < states
        and table.symbols.max() < table.end < arcs
        and table.destinations.max() < states
        and (table.offsets[1:] > table.offsets[:-1]).all()
        and (table.shorter[1:] < np.arange(1, states)).all()
        and all(np.isfinite(array).all() for array in weights)
    )
