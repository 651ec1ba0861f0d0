"""Lattices that are made from another by copying its states and arcs, any number of times.

While one is being built, a copy of a state is a *node* and a copy of an arc is a *link*.
States may also be split by some summary of the path so far, such as an LM's state.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from asrkit.errors import require
from asrkit.kernels.jit import kernel
from asrkit.lattice.indexing import EMPTY, find_slot, group_by, hash_table, pair_key, wide
from asrkit.lattice.lattice import WordLattice

LINK = np.dtype([("source", "i4"), ("destination", "i4"), ("arc", "i4")])
MAX_LINKS = 1 << 23

_NODE = np.dtype([("state", "i4"), ("history", "u4"), ("next", "i4")])
_USED = np.dtype([("nodes", "i8"), ("links", "i8")])


class Expansion(NamedTuple):
    """States and arcs in the order that a `WordLattice` has them."""

    sources: np.ndarray
    destinations: np.ndarray
    arcs: np.ndarray  # the original of each arc
    states: np.ndarray  # the original of each state

    @classmethod
    def of_links(
        cls, links: np.ndarray, node_states: np.ndarray, num_states: int
    ) -> tuple["Expansion", np.ndarray]:
        """Also returns the link of each arc.

        Every link must lie on a path from node 0 to a copy of the last state. Those copies merge.
        """
        is_used = np.zeros(len(node_states), bool)
        is_used[links["source"]] = True
        nodes = np.flatnonzero(is_used)
        nodes = nodes[group_by(node_states[nodes], num_states)[1]]
        numbers = np.full(len(node_states), len(nodes), np.int32)
        numbers[nodes] = np.arange(len(nodes))
        sources = numbers[links["source"]]
        order = group_by(sources, len(nodes))[1]
        states = np.append(node_states[nodes], num_states - 1)
        destinations = numbers[links["destination"][order]]
        return cls(sources[order], destinations, links["arc"][order], states), order

    def apply(self, lattice: WordLattice) -> WordLattice:
        arcs, alignment = self.arcs, lattice.alignment
        if len(alignment):
            offsets = lattice.alignment_offsets
            alignment = np.empty((offsets[arcs + 1] - offsets[arcs]).sum(), np.int32)
            _copy_rows(lattice.alignment, offsets, arcs, alignment)
        return WordLattice(
            self.sources,
            self.destinations,
            lattice.words[arcs],
            lattice.pronunciations[arcs],
            lattice.word_frames[arcs],
            lattice.acoustic_scores[arcs],
            lattice.lexical_scores[arcs],
            lattice.lm_scores[arcs],
            alignment,
            lattice.frames[self.states],
            lattice.complete,
        )


@kernel
def _copy_rows(values: np.ndarray, offsets: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    size = 0
    for row in rows:
        for index in range(offsets[row], offsets[row + 1]):
            out[size] = values[index]
            size += 1


class Histories(NamedTuple):
    """A kernel fills this by visiting the nodes of each state in turn and calling `follow`."""

    used: np.ndarray
    nodes: np.ndarray
    links: np.ndarray
    values: np.ndarray  # float64 [links], whatever the kernel wants to keep of each
    table: np.ndarray  # nodes, by state and history
    nodes_of_state: np.ndarray  # [states], lists


def split_by_history(
    fill: Callable[[Histories], bool], num_states: int, num_arcs: int, start: int
) -> tuple[Expansion, np.ndarray]:
    """Paths stay one to one. Also returns each arc's value. `fill` is False if it lacks room."""
    capacity = 4 * num_arcs + 256
    while not fill(histories := _begin(num_states, capacity, start)):
        require(
            capacity < MAX_LINKS,
            f"a lattice of {num_arcs} arcs would grow to more than {capacity} when rescored. "
            "Prune it first, or decode with a smaller lattice beam.",
        )
        capacity = min(4 * capacity, MAX_LINKS)
    num_nodes, num_links = histories.used.item()
    links, states = histories.links[:num_links], histories.nodes["state"][:num_nodes]
    expansion, order = Expansion.of_links(links, states, num_states)
    return expansion, histories.values[order]


def _begin(num_states: int, capacity: int, start: int) -> Histories:
    histories = Histories(
        np.array([(1, 0)], _USED),
        np.empty(capacity // 2, _NODE),
        np.empty(capacity, LINK),
        np.empty(capacity),
        hash_table(capacity // 2),
        np.full(num_states, EMPTY, np.int32),
    )
    histories.nodes[0], histories.nodes_of_state[0] = (0, start, EMPTY), 0
    return histories


@kernel
def follow(
    histories: Histories, node: int, arc: int, state: int, history: int, value: float
) -> bool:
    """Copy an arc, from a node to the arc's destination with that history. False if full."""
    used = histories.used[0]
    if used.links == len(histories.links) or used.nodes == len(histories.nodes):
        return False
    slot = histories.table[find_slot(histories.table, pair_key(wide(state), wide(history)))]
    if slot.value == EMPTY:
        new = histories.nodes[used.nodes]
        new.state, new.history, new.next = state, history, histories.nodes_of_state[state]
        slot.value = histories.nodes_of_state[state] = used.nodes
        used.nodes += 1
    link = histories.links[used.links]
    link.source, link.destination, link.arc = node, slot.value, arc
    histories.values[used.links] = value
    used.links += 1
    return True
