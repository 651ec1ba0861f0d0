"""Splitting a lattice's states by some summary of the path so far, such as an LM's state."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from asrkit.errors import require
from asrkit.kernels.jit import kernel
from asrkit.lattice.expansion import LINK, Expansion
from asrkit.lattice.indexing import EMPTY, find_slot, hash_table, pair_key, wide

MAX_LINKS = 1 << 23

_NODE = np.dtype([("state", "i4"), ("history", "u4"), ("next", "i4")])
_USED = np.dtype([("nodes", "i8"), ("links", "i8")])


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
