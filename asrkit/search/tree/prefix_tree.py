"""Building the prefix tree of tied states, and the tables that its search reads.

The tree is a loop over the vocabulary that holds no n-gram. Determinizing merges the words that
begin with the same tied states, across words and in any context. Words also share their tails, once
they are told apart, which saves the fan-out at the end of each.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from asrkit.errors import require
from asrkit.graph.decoding import decoding_graph
from asrkit.graph.graph import FINAL, Arcs, Graph
from asrkit.hmm.transitions import TransitionModel
from asrkit.kernels.jit import kernel
from asrkit.kernels.ragged import gather_rows, offsets_of, rows_of
from asrkit.lang.language import Language, PronunciationTable
from asrkit.lang.lexicon import Lexicon
from asrkit.lm.lookup import IMPOSSIBLE, LmTable
from asrkit.search.tree.look_ahead import (
    BLIND,
    END_LEAF,
    INNER,
    LEAF,
    MIXED,
    MOVE,
    PLAIN,
    Listed,
    TreeLm,
)

_INNER_SHARE = 0.05  # that the tree gives the later words of classes, until a history says more
_LEAST_PRIOR = -25.0


class PrefixTree(NamedTuple):
    graph: Graph
    moves: np.ndarray  # [arcs], into `lm.moves`; 0 changes nothing
    lm: TreeLm


class _Words(NamedTuple):
    """Each word in each of its groups. The rest is as in `LEAF`."""

    groups: np.ndarray
    words: np.ndarray
    symbols: np.ndarray
    insides: np.ndarray
    scores: np.ndarray


class _Inner(NamedTuple):
    """The arcs of all classes, whose states are counted from 1."""

    sources: np.ndarray
    words: np.ndarray
    destinations: np.ndarray
    scores: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class _Leaves(Language):
    """`sounds` are the ids of all their phones, since a part of a word keeps its place in that."""

    sounds: np.ndarray

    @cached_property
    def table(self) -> PronunciationTable:
        return super().table._replace(phones=self.sounds)


def build_tree(
    language: Language,
    transitions: TransitionModel,
    loop_scale: float,
    table: LmTable,
    classes: Mapping[int, Graph | None],
    looks_ahead: bool = True,
) -> PrefixTree:
    """`classes` has the deterministic acceptor of each class's word id, or None if it has none."""
    words, inner, exit_scores = _list_words(table, classes)
    require(len(words.words), "the language model shares no word with the lexicon. Give another.")
    leaves, rows = _make_leaves(words, language, table, looks_ahead)
    loop, own_language = _word_loop(leaves, rows, language)
    graph = decoding_graph(loop, own_language, transitions, loop_scale).graph
    moves, arc_moves = _find_moves(graph, leaves, looks_ahead)
    leaf_words = np.append(0, language.table.words[rows]).astype(np.int32)

    # The root's arcs are in the tree, as the priors.
    first, counts = int(table.offsets[1]), np.diff(table.offsets.astype(int))[1:]
    symbols = np.where(leaves["group"] == PLAIN, leaves["symbol"], table.end + 1)
    arcs = 1 + rows_of(counts), table.labels[first:], table.scores[first:]
    listed, _ = _by_leaf(*arcs, symbols, len(table.shorter))
    keys = np.where(leaves["group"] == INNER, leaf_words, 0)
    inside, chosen = _by_leaf(inner.sources, inner.words, inner.scores, keys, len(exit_scores))
    steps = inner.scores[chosen].astype(np.float32), inner.destinations[chosen].astype(np.uint32)
    lm = TreeLm(table, leaves, moves, listed, inside, *steps, exit_scores)
    return PrefixTree(replace(graph, words=leaf_words[graph.words]), arc_moves, lm)


def _list_words(
    table: LmTable, classes: Mapping[int, Graph | None]
) -> tuple[_Words, _Inner, np.ndarray]:
    """Also gives the score of leaving the class from each state."""
    is_known = table.symbols == np.arange(len(table.symbols))
    is_known[0] = False
    used = {word: graph for word, graph in classes.items() if graph and is_known[word]}
    is_known[list(classes)] = False
    plain = np.flatnonzero(is_known)
    parts = [_Words(*np.broadcast_arrays(PLAIN, plain, plain, 0, 0.0))]
    inner, exits = [_Inner(*np.zeros((4, 0), int))], [np.zeros(1)]
    for symbol, graph in used.items():
        first, is_word = sum(map(len, exits)), graph.labels != FINAL
        exits.append(np.full(graph.num_states, -np.inf))
        exits[-1][graph.sources[~is_word]] = graph.scores[~is_word]
        sources, targets, words = graph.arcs[is_word, :3].T.astype(int)
        # A state with no way on is left at once, so that tokens merge sooner.
        goes_on = np.isin(targets, sources)
        scores = graph.scores[is_word] + np.where(goes_on, 0, exits[-1][targets])
        arcs = _Inner(first + sources, words, (first + targets) * goes_on, scores)
        inner.append(_Inner(*(each[np.isin(sources, targets)] for each in arcs)))
        starts = (each[sources == 0] for each in arcs[1:])
        parts.append(_Words(*np.broadcast_arrays(symbol, next(starts), symbol, *starts)))
    joined = _Inner(*map(np.concatenate, zip(*inner, strict=True)))
    parts.append(_Words(*np.broadcast_arrays(INNER, np.unique(joined.words), 0, 0, 0.0)))
    words_of_all = _Words(*map(np.concatenate, zip(*parts, strict=True)))
    return words_of_all, joined, np.concatenate(exits).astype(np.float32)


def _make_leaves(
    words: _Words, language: Language, table: LmTable, looks_ahead: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Also gives the row in the lexicon of each but `END_LEAF`."""
    owners, rows = gather_rows(language.table.word_offsets, words.words)
    entries, groups = language.lexicon.pronunciations, words.groups[owners]
    keys = [
        (g != PLAIN, g, entries[r].phones)
        for g, r in zip(groups.tolist(), rows.tolist(), strict=True)
    ]
    order = np.array(sorted(range(len(keys)), key=keys.__getitem__))
    leaves = np.zeros(len(rows) + 1, LEAF)
    leaves["symbol"][END_LEAF] = table.end
    columns = words.groups, words.symbols, words.insides, words.scores
    for name, column in zip(("group", "symbol", "inside", "score"), columns, strict=True):
        leaves[name][1:] = column[owners[order]]
    priors = np.maximum(table.scores[leaves["symbol"]], IMPOSSIBLE) + leaves["score"]
    is_inner = leaves["group"] == INNER
    priors[is_inner] = math.log(_INNER_SHARE / max(is_inner.sum(), 1))
    leaves["prior"] = priors.clip(min=_LEAST_PRIOR) if looks_ahead else -math.log(len(leaves))
    return leaves, rows[order]


def _word_loop(leaves: np.ndarray, rows: np.ndarray, language: Language) -> tuple[Graph, Language]:
    """G over a lexicon whose words are the leaves. A symbol leads to each group but the plain."""
    entries, numbers = language.lexicon.pronunciations, np.arange(1, len(leaves))
    named = (entries[row]._replace(word=f"{leaf:010}") for leaf, row in enumerate(rows.tolist()))
    pauses = language.table.pause_probabilities[rows]
    sounds = language.table.phones[gather_rows(language.table.phone_offsets, rows)[1]]
    own = _Leaves(
        Lexicon(named), language.phones, language.silence_probability, pauses, sounds=sounds
    )
    states, priors = np.cumsum(np.diff(leaves["group"]) != 0), leaves["prior"][1:].astype(float)
    totals = np.append(0.0, np.log(np.bincount(states, np.exp(priors))[1:]))
    groups = np.arange(1, len(totals))
    loop = Graph.build(
        Arcs(0, 0, FINAL, leaves["prior"][END_LEAF]),
        Arcs(0, groups, len(leaves) + groups, totals[1:]),
        Arcs(states, 0, numbers, priors - totals[states], numbers),
    )
    return loop, own


def _find_moves(
    graph: Graph, leaves: np.ndarray, looks_ahead: bool
) -> tuple[np.ndarray, np.ndarray]:
    count = len(leaves)
    firsts, ends = np.full(graph.num_states, count), np.zeros(graph.num_states, int)
    while _widen_ranges(graph.arcs, graph.words, firsts, ends):
        pass
    ranges, nodes = np.unique(firsts * (count + 1) + ends, return_inverse=True)
    arcs = (graph.words > 0) | (nodes[graph.sources] != nodes[graph.destinations])
    arcs &= graph.labels != FINAL
    keys = graph.words[arcs].astype(int) * len(ranges) + nodes[graph.destinations[arcs]]
    keys, places = np.unique(keys, return_inverse=True)
    first, end = np.divmod(ranges[keys % len(ranges)], count + 1)
    groups, sums = leaves["group"], np.append(0, np.cumsum(np.exp(leaves["prior"].astype(float))))
    is_mixed = (end <= first) | (end - first == count)
    is_mixed |= groups[first.clip(max=count - 1)] != groups[end - 1]
    moves = np.zeros(len(keys) + 1, MOVE)
    own = moves[1:]
    own["leaf"], own["first"], own["end"] = keys // len(ranges), first, end
    own["group"] = np.where(is_mixed, MIXED, groups[end - 1]) if looks_ahead else BLIND
    own["prior"] = np.log(np.maximum(sums[end] - sums[first], math.exp(_LEAST_PRIOR)))
    arc_moves = np.zeros(graph.num_arcs, np.int32)
    arc_moves[arcs] = 1 + places
    return moves, arc_moves


@kernel
def _widen_ranges(
    arcs: np.ndarray, leaves: np.ndarray, firsts: np.ndarray, ends: np.ndarray
) -> bool:
    """Towards the leaves that can come next after each state. Says whether any range grew."""
    has_grown = False
    for arc in range(len(arcs) - 1, -1, -1):
        source, first, end = arcs[arc, 0], firsts[arcs[arc, 1]], ends[arcs[arc, 1]]
        if leaves[arc] or arcs[arc, 2] == FINAL:
            first, end = leaves[arc], leaves[arc] + 1
        if first < firsts[source] or end > ends[source]:
            firsts[source], ends[source] = min(first, firsts[source]), max(end, ends[source])
            has_grown = True
    return has_grown


def _by_leaf(
    states: np.ndarray, labels: np.ndarray, scores: np.ndarray, keys: np.ndarray, num_states: int
) -> tuple[Listed, np.ndarray]:
    """Arcs, once for each leaf whose key is their label. Also gives the arc of each entry."""
    offsets = offsets_of(np.bincount(keys, minlength=int(labels.max(initial=0)) + 1))
    arcs, places = gather_rows(offsets, labels)
    leaves = np.argsort(keys, kind="stable").astype(np.uint32)[places]
    order = np.argsort(states[arcs] * len(keys) + leaves, kind="stable")
    arcs, sums = arcs[order], np.zeros(len(arcs) + 1)
    np.cumsum(np.exp(scores[arcs], dtype=float), out=sums[1:])
    counts = np.bincount(states[arcs], minlength=num_states)
    return Listed(offsets_of(counts), leaves[order], sums), arcs
