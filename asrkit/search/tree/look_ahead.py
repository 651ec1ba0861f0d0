"""The kernels that give a step in the prefix tree its language model score.

Ortmanns and Ney, "Look-ahead techniques for fast beam search", 2000. The tree's *leaves* are
pronunciations in the order of their phones, so those below a state form a range. The tree holds
their unigram probabilities, and a token adds how much likelier the range is after its history.
Where a history lists no word of the range, it backs off at once, which is exact and lets far more
tokens merge: Nolden, Ney and Schlüter, "Exploiting sparseness of backing-off language models for
efficient look-ahead in LVCSR", 2011.

A history is a state of the n-gram model, and a state within a class, or 0 outside any.
"""

import math
from typing import NamedTuple

import numpy as np

from asrkit.kernels.jit import kernel, leaf_kernel
from asrkit.lm.lookup import LmTable, follow_symbol, lower_bound
from asrkit.lm.trie import ROOT

# The groups of leaves. Higher ones are the first words of classes, and are the classes' symbols.
MIXED, INNER, PLAIN = -2, -1, 0
BLIND = -3  # the group of every range without look-ahead, which takes back the tree's own share
END_LEAF = 0  # stands for the end of the sentence
LEAF = np.dtype(
    [("group", "i4"), ("symbol", "u4"), ("inside", "u4"), ("score", "f4"), ("prior", "f4")]
)
# What an arc does: it may pass a leaf, and then has the leaves `first:end` below it.
MOVE = np.dtype([("leaf", "u4"), ("first", "u4"), ("end", "u4"), ("group", "i4"), ("prior", "f4")])

_NEVER = np.float32(-np.inf)


class Listed(NamedTuple):
    """The leaves that each state has an arc for, ascending, and a running sum of probabilities."""

    offsets: np.ndarray
    leaves: np.ndarray
    sums: np.ndarray


class TreeLm(NamedTuple):
    """A `prior` is the log probability that the tree itself gives a leaf or a range."""

    table: LmTable
    leaves: np.ndarray
    moves: np.ndarray
    listed: Listed  # by n-gram state
    inner: Listed  # by state within a class
    inner_scores: np.ndarray
    inner_destinations: np.ndarray
    exit_scores: np.ndarray  # of leaving each state's class

    @property
    def start(self) -> tuple[int, int]:
        return 0, self.table.start


@kernel
def take_move(
    lm: TreeLm, inside: np.uint32, state: np.uint32, number: int
) -> tuple[np.float32, np.float32, np.uint32, np.uint32, bool]:
    """Its score for good, the new look-ahead, the new history, and whether it passed a word."""
    move, score, ahead = lm.moves[number], np.float32(0), np.float32(0)
    if move.leaf != END_LEAF:
        score, inside, state = _take_leaf(lm, inside, state, move.leaf)
    if move.group == BLIND:
        ahead = -move.prior
    elif move.group == INNER:
        mass = _mass(lm.inner, inside, move.first, move.end)
        ahead = np.float32(math.log(mass) - move.prior) if mass > 0 else _NEVER
    elif move.group != MIXED:
        score, inside = score + lm.exit_scores[inside], np.uint32(0)
        if move.group == PLAIN:
            backed_off, ahead, state = _look_ahead(lm, state, move)
            score += backed_off
        else:
            symbol = np.uint32(move.group)
            ahead = follow_symbol(lm.table, state, symbol)[0] - lm.table.scores[symbol]
    return score, ahead, inside, state, move.leaf != END_LEAF


@kernel
def ending_score(lm: TreeLm, inside: np.uint32, state: np.uint32) -> np.float32:
    return _take_leaf(lm, inside, state, np.uint32(END_LEAF))[0]


@kernel
def _take_leaf(
    lm: TreeLm, inside: np.uint32, state: np.uint32, number: np.uint32
) -> tuple[np.float32, np.uint32, np.uint32]:
    leaf = lm.leaves[number]
    if leaf.group != INNER:
        score, state = follow_symbol(lm.table, state, leaf.symbol)
        return score + lm.exit_scores[inside] + leaf.score - leaf.prior, leaf.inside, state
    end = lm.inner.offsets[inside + 1]
    arc = lower_bound(lm.inner.leaves, lm.inner.offsets[inside], end, number)
    if arc == end or lm.inner.leaves[arc] != number:
        return _NEVER, inside, state
    return lm.inner_scores[arc] - leaf.prior, lm.inner_destinations[arc], state


@leaf_kernel
def _look_ahead(
    lm: TreeLm, state: np.uint32, move: np.record
) -> tuple[np.float32, np.float32, np.uint32]:
    """The weight of backing off as far as the range allows, its look-ahead, and the state there."""
    table, backed_off, mass = lm.table, np.float32(0), 0.0
    while state != ROOT:
        mass = _mass(lm.listed, state, move.first, move.end)
        if mass > 0:
            break
        backed_off, state = backed_off + table.backoffs[state], table.shorter[state]
    if state == ROOT:
        return backed_off, np.float32(0), state
    weight, shorter = math.exp(table.backoffs[state]), table.shorter[state]
    while shorter != ROOT:
        mass += weight * _mass(lm.listed, shorter, move.first, move.end)
        weight, shorter = weight * math.exp(table.backoffs[shorter]), table.shorter[shorter]
    return backed_off, np.float32(math.log(mass * math.exp(-move.prior) + weight)), state


@leaf_kernel
def _mass(listed: Listed, state: np.uint32, first: np.uint32, end: np.uint32) -> float:
    """It is 0 only if the state lists none of those leaves."""
    stop = listed.offsets[state + 1]
    low = lower_bound(listed.leaves, listed.offsets[state], stop, first)
    if low == stop or listed.leaves[low] >= end:
        return 0.0
    high = lower_bound(listed.leaves, low, min(stop, low + int(np.int64(end - first))), end)
    return max(listed.sums[high] - listed.sums[low], 1e-12)
