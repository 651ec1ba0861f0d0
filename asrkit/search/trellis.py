"""The memory of the native search, and what is read from it afterwards.

A *token* is a graph state at a frame. A *link* is an arc taken between two tokens. Links are
appended so that all those into a token come before any out of it, so one backward sweep finds
exactly the links within the lattice beam. See Povey et al., "Generating exact lattices in the WFST
framework", 2012.
"""

from typing import NamedTuple

import numpy as np

from asrkit.kernels.jit import brief_kernel, kernel
from asrkit.search.network import NativeGraph

# Scores are relative to the best token of the frame before, so float32 does for any length.
TOKEN = np.dtype([("state", "u4"), ("score", "f4")])
# `score` is of the best path through the link. `graph` and `acoustic` are the link's own.
LINK = np.dtype(
    [
        *((name, "u4") for name in ("source", "destination", "arc")),
        *((name, "f4") for name in ("score", "graph", "acoustic")),
    ]
)
# The tokens of the latest frame are `frontier:tokens`.
CURSOR = np.dtype([("frontier", "u4"), ("tokens", "u4"), ("links", "u4")])
HISTOGRAM_BINS = 256


class Trellis(NamedTuple):
    cursor: np.ndarray  # one CURSOR
    tokens: np.ndarray  # room for two more than `links`
    links: np.ndarray
    # For each state, its latest token. Never cleared: an entry counts only if its token is in the
    # frame being built and points back to the state.
    token_of_state: np.ndarray
    chosen: np.ndarray  # scratch, as long as `tokens`: those of a frame that go on
    histogram: np.ndarray

    @classmethod
    def allocate(cls, num_states: int, capacity: int) -> "Trellis":
        return cls(
            np.zeros(1, CURSOR),
            np.empty(capacity + 2, TOKEN),
            np.empty(capacity, LINK),
            np.zeros(num_states, np.uint32),
            np.empty(capacity + 2, np.uint32),
            np.empty(HISTOGRAM_BINS, np.int64),
        )

    def doubled(self) -> "Trellis":
        _, tokens, links = self.cursor.item()
        new = Trellis.allocate(0, 2 * len(self.links))
        new.tokens[:tokens], new.links[:links] = self.tokens[:tokens], self.links[:links]
        return new._replace(cursor=self.cursor, token_of_state=self.token_of_state)


@kernel
def prune(
    trellis: Trellis, frontier_slack: np.ndarray, lattice_beam: np.float32, survivors: np.ndarray
) -> None:
    """Drop all that lies on no path within the lattice beam of the best, and close the gaps.

    `frontier_slack` says how far behind the best a path may be that ends in each latest token.
    `survivors` is filled with whether each of those is kept.
    """
    cursor, tokens, links = trellis.cursor[0], trellis.tokens, trellis.links
    # A token's slack is not needed once it has its new number, so the two share their memory.
    numbers, slack = trellis.chosen, trellis.chosen.view(np.float32)
    for token in range(cursor.frontier):
        slack[token] = np.inf
    for token in range(len(frontier_slack)):
        slack[cursor.frontier + token] = frontier_slack[token]
    kept = np.int64(cursor.links)
    for index in range(kept - 1, -1, -1):
        link = links[np.uint64(index)]
        behind = slack[link.destination] + (tokens[link.destination].score - link.score)
        if behind <= lattice_beam:
            slack[link.source] = min(slack[link.source], behind)
            kept -= 1
            links[kept] = link
    for token in range(len(survivors)):
        survivors[token] = slack[cursor.frontier + token] <= lattice_beam
    count = frontier = 0
    for token in range(cursor.tokens):
        if slack[token] <= lattice_beam:
            numbers[token], tokens[count] = count, tokens[token]
            count += 1
            frontier += token < cursor.frontier
    for index in range(kept, cursor.links):
        links[index - kept] = links[index]
        link = links[index - kept]
        link.source, link.destination = numbers[link.source], numbers[link.destination]
    cursor.frontier, cursor.tokens, cursor.links = frontier, count, cursor.links - kept


@brief_kernel
def trace_back(network: NativeGraph, trellis: Trellis, arcs: np.ndarray) -> tuple[int, float]:
    """Fill the end of `arcs` with the best path to the final state, and sum its acoustic scores.

    Returns where the path starts, which is past the end if there is none, and that sum.
    """
    cursor, tokens, start = trellis.cursor[0], trellis.tokens, len(arcs)
    best, last = -np.inf, 0
    for token in range(cursor.frontier, cursor.tokens):
        arc = network.final_arcs[tokens[token].state]
        if arc >= 0 and tokens[token].score + network.arcs[arc].score > best:
            best, last = tokens[token].score + network.arcs[arc].score, token
            start, arcs[-1] = len(arcs) - 1, arc
    return trace_from(trellis, last, arcs[:start])


@kernel
def trace_from(trellis: Trellis, token: int, arcs: np.ndarray) -> tuple[int, float]:
    """Fill the end of `arcs` with the best path to a token. Gives its start and acoustic score."""
    current, start, acoustic = np.uint32(token), len(arcs), 0.0
    for index in range(np.int64(trellis.cursor[0].links) - 1, -1, -1):
        link = trellis.links[index]
        if link.destination == current and link.score == trellis.tokens[current].score:
            start, current, acoustic = start - 1, link.source, acoustic + link.acoustic
            arcs[start] = link.arc
    return start, acoustic
