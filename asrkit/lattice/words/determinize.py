"""Keeping one path, the best, for each word sequence.

This is the pruned subset construction of Povey et al., "Generating exact lattices in the WFST
framework", 2012, but it carries no strings. A *subset* is the states that some words lead to, with
how far each is behind the best of them. Each of its states becomes a node of the result, and each
arc between subsets gives every node there one link: the best way in. So a word sequence has one
path, which is found from its end, and whose arcs are plain copies of the original's.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from asrkit.kernels.jit import kernel
from asrkit.lattice.bounded import ScoredDag, within_limit
from asrkit.lattice.expansion import LINK, Expansion
from asrkit.lattice.indexing import EMPTY, find_slot, hash_table, pair_key, scramble, wide

MAX_LINKS = 1 << 20
_QUANTUM = 1 / 1024  # subsets whose scores differ by less may count as one

# A node's score is that of the best path to it. Its slack is how far behind the best of all paths
# the best one through it is.
_NODE = np.dtype([("score", "f8"), ("slack", "f8"), ("state", "i8")])
_SUBSET = np.dtype([("first", "i4"), ("end", "i4"), ("next", "i4")])  # a run of nodes
# The best way to a state so far: an arc from a node, or with no arc the node itself.
_ENTRY = np.dtype([("score", "f8"), ("node", "i4"), ("arc", "i4")])
_STEP = np.dtype([("node", "i4"), ("arc", "i4"), ("next", "i4")])
_USED = np.dtype([("nodes", "i8"), ("links", "i8"), ("subsets", "i8"), ("steps", "i8")])


class _Memory(NamedTuple):
    used: np.ndarray
    nodes: np.ndarray
    links: np.ndarray
    subsets: np.ndarray
    table: np.ndarray  # subsets, by a hash of 64 bits
    waiting: np.ndarray  # [states], lists of the subsets whose lowest state each is
    # The rest describe the subset in hand.
    entries: np.ndarray  # [states]
    reached: np.ndarray  # the states that have an entry
    steps: np.ndarray  # its word arcs
    steps_of_word: np.ndarray  # [words], lists of them


def one_path_each(arcs: ScoredDag, words: np.ndarray, beam: float) -> Expansion:
    """The best path of every word sequence within `beam` of the best, and no sequence twice.

    Sequences further behind remain where they are pieced together from those paths. If the result
    would have more than about `MAX_LINKS` arcs, the beam is narrowed.
    """
    attempt = partial(_attempt, np.ascontiguousarray(words, np.int32))
    return within_limit(attempt, arcs, beam, 2 * len(words) + 256, MAX_LINKS)


def _attempt(words: np.ndarray, arcs: ScoredDag, cutoff: float, capacity: int) -> Expansion | None:
    states = len(arcs.to_end)
    memory = _Memory(
        np.zeros(1, _USED),
        np.empty(capacity + 1, _NODE),  # all but the first come with a link
        np.empty(capacity, LINK),
        np.empty(capacity // 4 + 1, _SUBSET),
        hash_table(capacity // 4 + 1),
        np.full(states, EMPTY, np.int32),
        np.full(2 * states, EMPTY, np.int64).view(_ENTRY),
        np.empty(states, np.int32),
        np.empty(len(words), _STEP),
        np.full(int(words.max(initial=0)) + 1, EMPTY, np.int32),
    )
    if not _construct(arcs, words, cutoff, memory):
        return None
    num_nodes, num_links, _, _ = memory.used.item()
    links = memory.links[_prune(arcs, cutoff, memory.nodes, memory.links[:num_links]) : num_links]
    return Expansion.of_links(links, memory.nodes["state"][:num_nodes], states)[0]


@kernel
def _construct(arcs: ScoredDag, words: np.ndarray, cutoff: float, memory: _Memory) -> bool:
    """Expand subsets by their lowest state, so after all that lead to them. False if full."""
    used, start, first = memory.used[0], memory.nodes[0], memory.subsets[0]
    start.score, start.slack, start.state = 0.0, np.inf, 0
    first.first, first.end, first.next = 0, 1, EMPTY
    used.nodes, used.subsets, memory.waiting[0] = 1, 1, 0
    for subset in memory.waiting:
        while subset != EMPTY:
            if not _list_steps(arcs, words, cutoff, memory, subset):
                return False
            for step in range(used.steps):
                word = words[memory.steps[step].arc]
                if memory.steps_of_word[word] != EMPTY and not _take_word(arcs, memory, word):
                    return False
            subset = memory.subsets[subset].next
    return True


@kernel
def _list_steps(
    arcs: ScoredDag, words: np.ndarray, cutoff: float, memory: _Memory, subset: int
) -> bool:
    """Follow a subset's arcs of word 0, lowest state first, and list the word arcs from there."""
    used, reached, count, done = memory.used[0], memory.reached, wide(0), 0
    for node in range(memory.subsets[subset].first, memory.subsets[subset].end):
        member = memory.nodes[node]
        count = _offer(memory, count, member.state, member.score, node, wide(EMPTY))
    used.steps = 0
    while done < count:
        state = reached[done]
        entry, done = memory.entries[state], done + 1
        node = wide(entry.node)
        if entry.arc != EMPTY:
            if used.links == len(memory.links):
                return False
            node = _add_node(memory, state)
            _add_link(memory, node)
        entry.node = EMPTY
        if state == len(arcs.to_end) - 1:
            memory.nodes[node].slack = max(arcs.to_end[0] - entry.score, 0.0)
        for arc in range(arcs.offsets[state], arcs.offsets[state + 1]):
            score, destination = entry.score + arcs.scores[arc], wide(arcs.destinations[arc])
            if not score + arcs.to_end[destination] >= cutoff:
                continue
            if words[arc] == 0:
                count = _offer(memory, count, destination, score, node, arc)
            else:
                step = memory.steps[used.steps]
                step.node, step.arc, step.next = node, arc, memory.steps_of_word[words[arc]]
                memory.steps_of_word[words[arc]] = used.steps
                used.steps += 1
    return True


@kernel
def _take_word(arcs: ScoredDag, memory: _Memory, word: int) -> bool:
    """Link the subset in hand to the one that this word leads to."""
    used, index, count, best = memory.used[0], memory.steps_of_word[word], wide(0), -np.inf
    while index != EMPTY:
        step = memory.steps[index]
        node, arc, index = wide(step.node), wide(step.arc), step.next
        score = memory.nodes[node].score + arcs.scores[arc]
        count = _offer(memory, count, wide(arcs.destinations[arc]), score, node, arc)
        best = max(best, score)
    memory.steps_of_word[word] = EMPTY
    if used.links + count > len(memory.links) or used.subsets == len(memory.subsets):
        return False
    subset = memory.subsets[_find_subset(memory, count, best)]
    for member in range(subset.first, subset.end):
        _add_link(memory, member)
        memory.entries[memory.nodes[member].state].node = EMPTY
    return True


@kernel
def _find_subset(memory: _Memory, count: int, best: float) -> int:
    """The subset that the entries form. If it is new, it waits its turn."""
    used, key = memory.used[0], np.uint64(0)
    for index in range(count):
        state = wide(memory.reached[index])
        behind = min((best - memory.entries[state].score) / _QUANTUM + 0.5, 2.0**31)
        key = scramble(key) ^ pair_key(state, int(behind))
    slot = memory.table[find_slot(memory.table, key)]
    if slot.value == EMPTY:
        subset, lowest = memory.subsets[used.subsets], memory.reached[0]
        subset.first, subset.end = used.nodes, used.nodes + count
        subset.next, memory.waiting[lowest] = memory.waiting[lowest], used.subsets
        slot.value = used.subsets
        used.subsets += 1
        for index in range(count):
            _add_node(memory, memory.reached[index])
    return slot.value


@kernel
def _offer(memory: _Memory, count: int, state: int, score: float, node: int, arc: int) -> int:
    """Keep the best way to a state. Returns the new count of `reached`, which stays sorted."""
    entry, reached = memory.entries[state], memory.reached
    if entry.node == EMPTY:
        place, count = count, count + 1
        while place > 0 and reached[place - 1] > state:
            reached[place] = reached[place - 1]
            place -= 1
        reached[place] = state
    elif score <= entry.score:
        return count
    entry.score, entry.node, entry.arc = score, node, arc
    return count


@kernel
def _add_node(memory: _Memory, state: int) -> int:
    node = memory.nodes[memory.used[0].nodes]
    node.score, node.slack, node.state = -np.inf, np.inf, state
    memory.used[0].nodes += 1
    return memory.used[0].nodes - 1


@kernel
def _add_link(memory: _Memory, destination: int) -> None:
    """Make the entry of a node's state a link into that node."""
    node, link = memory.nodes[destination], memory.links[memory.used[0].links]
    entry = memory.entries[node.state]
    link.source, link.destination, link.arc = entry.node, destination, entry.arc
    node.score = max(node.score, entry.score)
    memory.used[0].links += 1


@kernel
def _prune(arcs: ScoredDag, cutoff: float, nodes: np.ndarray, links: np.ndarray) -> int:
    """Move the links of paths that reach the cutoff to the end, and return where they start."""
    kept = len(links)
    for index in range(len(links) - 1, -1, -1):
        source, destination = nodes[links[index].source], nodes[links[index].destination]
        detour = destination.score - (source.score + arcs.scores[links[index].arc])
        if destination.slack + detour <= arcs.to_end[0] - cutoff:
            source.slack = min(source.slack, destination.slack + detour)
            kept -= 1
            links[kept] = links[index]
    return kept
