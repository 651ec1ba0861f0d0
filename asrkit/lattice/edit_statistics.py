"""The expected edit distance between a lattice and one sentence, and the alignment that gives it.

This is the recursion of Xu, Povey, Mangu and Zhu, "Minimum Bayes risk decoding and system
combination based on a recursion for edit distance", 2011. The sentence is a row of *slots*, each a
word or 0. A state is compared only with the slots near it in time, so the work is linear in length.
"""

from typing import NamedTuple

import numpy as np

from asrkit.kernels.jit import kernel, leaf_kernel
from asrkit.kernels.ragged import offsets_of
from asrkit.lattice.indexing import EMPTY, find_slot, hash_table, pair_key, wide

# Makes a word take an empty slot, where it is counted, rather than slip in between two slots.
_INSERTION_BIAS = 1e-5
# For each frame between an arc and its slot. It only breaks ties, so that rivals share a slot.
_TIME_BIAS = 1e-8
_PAIR, _SKIP_ARC, _SKIP_SLOT = range(3)
# The posterior of a word in a slot. The frames are sums, weighted by it.
VOTE = np.dtype([("slot", "i4"), ("word", "i4"), ("weight", "f8"), ("start", "f8"), ("end", "f8")])


class WordArcs(NamedTuple):
    sources: np.ndarray
    destinations: np.ndarray
    words: np.ndarray
    shares: np.ndarray  # of each arc in the posterior of its destination
    starts: np.ndarray
    ends: np.ndarray


class Slots(NamedTuple):
    words: np.ndarray
    times: np.ndarray  # the middle of each, in frames


class _Bands(NamedTuple):
    """A *position* is a count of slots. State s has the cell `bases[s] + position` for its own."""

    lowest: np.ndarray
    highest: np.ndarray
    bases: np.ndarray
    distances: np.ndarray  # [cells], between the paths to the state and the slots so far
    flows: np.ndarray  # [cells], the posterior that the alignment passes through
    # By position, for the arc in hand.
    arc_distances: np.ndarray
    moves: np.ndarray


class _Tally(NamedTuple):
    size: np.ndarray
    votes: np.ndarray
    table: np.ndarray


def align_to_slots(
    arcs: WordArcs, slots: Slots, lowest: np.ndarray, highest: np.ndarray
) -> tuple[float, np.ndarray]:
    """The expected number of errors, which is an upper bound, and the votes in no order.

    Each state may be aligned to the positions from `lowest` to `highest`. Neither may fall along an
    arc; the first state must have position 0, and the last state the last one.
    """
    offsets, row = offsets_of(highest - lowest + 1), len(slots.words) + 1
    distances, flows = np.zeros((2, offsets[-1]))
    bands = _Bands(
        lowest, highest, offsets[:-1] - lowest, distances, flows, np.empty(row), np.empty(row, "i1")
    )
    _forward(arcs, slots, bands)
    capacity = 16 * row
    while True:
        tally = _Tally(np.zeros(1, np.int64), np.zeros(capacity, VOTE), hash_table(capacity))
        if _backward(arcs, slots, bands, tally):
            return float(bands.distances[-1]), tally.votes[: tally.size[0]]
        bands.flows[:], capacity = 0, 4 * capacity


@kernel
def _forward(arcs: WordArcs, slots: Slots, bands: _Bands) -> None:
    for position in range(1, bands.highest[0] + 1):
        bands.distances[position] = bands.distances[position - 1] + (slots.words[position - 1] != 0)
    for arc in range(len(arcs.words)):
        state = arcs.destinations[arc]
        _align_arc(arcs, slots, bands, arc, bands.highest[state])
        base, share = bands.bases[state], arcs.shares[arc]
        for position in range(bands.lowest[state], bands.highest[state] + 1):
            bands.distances[base + position] += share * bands.arc_distances[position]


@leaf_kernel
def _align_arc(arcs: WordArcs, slots: Slots, bands: _Bands, arc: int, last: int) -> None:
    """One row of the usual table for edit distance, up to the position `last`."""
    source, word = arcs.sources[arc], arcs.words[arc]
    first, highest, base = bands.lowest[source], bands.highest[source], bands.bases[source]
    insertion = 1 + _INSERTION_BIAS if word else 0.0
    middle = (arcs.starts[arc] + arcs.ends[arc]) / 2
    diagonal = bands.distances[base + first]
    best = bands.arc_distances[first] = diagonal + insertion
    bands.moves[first] = _SKIP_ARC
    for position in range(first + 1, last + 1):
        slot = slots.words[position - 1]
        above = bands.distances[base + position] if position <= highest else np.inf
        pairing = (word != slot) + _TIME_BIAS * abs(middle - slots.times[position - 1])
        paired, inserted = diagonal + pairing, above + insertion
        move, by_arc = _PAIR if paired <= inserted else _SKIP_ARC, min(paired, inserted)
        deleted = best + (slot != 0)
        bands.moves[position] = move if by_arc <= deleted else _SKIP_SLOT
        best = bands.arc_distances[position] = min(by_arc, deleted)
        diagonal = above


@kernel
def _backward(arcs: WordArcs, slots: Slots, bands: _Bands, tally: _Tally) -> bool:
    """Send the posterior back along the best moves. False if the tally may lack room."""
    flows = bands.flows
    flows[-1] = 1.0
    for arc in range(len(arcs.words) - 1, -1, -1):
        if tally.size[0] + 3 * len(slots.words) > len(tally.votes):
            return False
        source, state, carried = arcs.sources[arc], arcs.destinations[arc], 0.0
        last, lowest, base = bands.highest[state], bands.lowest[state], bands.bases[state]
        while last > lowest and flows[base + last] == 0:
            last -= 1
        _align_arc(arcs, slots, bands, arc, last)
        for position in range(last, bands.lowest[source] - 1, -1):
            if position >= lowest:
                carried += arcs.shares[arc] * flows[base + position]
            if carried == 0:
                continue
            move = bands.moves[position]
            if move != _SKIP_ARC:
                word = wide(arcs.words[arc] * (move == _PAIR))
                vote = tally.votes[_vote(tally, position - 1, word, carried)]
                vote.start += carried * arcs.starts[arc]
                vote.end += carried * arcs.ends[arc]
            if move != _SKIP_SLOT:
                flows[bands.bases[source] + position - (move == _PAIR)] += carried
                carried = 0.0
    carried = 0.0
    for position in range(bands.highest[0], 0, -1):
        carried += flows[position]
        if carried > 0:
            _vote(tally, position - 1, wide(0), carried)
    return True


@kernel
def _vote(tally: _Tally, slot: int, word: int, weight: float) -> int:
    entry = tally.table[find_slot(tally.table, pair_key(slot, word))]
    if entry.value == EMPTY:
        entry.value = tally.size[0]
        tally.size[0] += 1
    vote = tally.votes[entry.value]
    vote.slot, vote.word, vote.weight = slot, word, vote.weight + weight
    return entry.value
