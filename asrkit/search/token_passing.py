"""The compiled loops of the native search: Viterbi beam search that remembers near misses.

A *token* is a graph state at a frame. A *link* is an arc taken between two tokens. Links are
appended so that all those into a token come before any out of it, so one backward sweep finds
exactly the links within the lattice beam. See Povey et al., "Generating exact lattices in the WFST
framework", 2012.
"""

from typing import NamedTuple

import numpy as np

from asrkit.jit import brief_kernel, inline_kernel, kernel
from asrkit.search.network import Network

# Scores are relative to the best token of the frame before, so float32 does for any length.
TOKEN = np.dtype([("state", "u4"), ("score", "f4")])
LINK = np.dtype(
    [("source", "u4"), ("destination", "u4"), ("arc", "u4"), ("score", "f4"), ("acoustic", "f4")]
)
# The tokens of the latest frame are `frontier:tokens`.
CURSOR = np.dtype([("frontier", "u4"), ("tokens", "u4"), ("links", "u4")])
HISTOGRAM_BINS = 256


class Beams(NamedTuple):
    acoustic_scale: np.float32
    beam: np.float32
    lattice_beam: np.float32
    max_active: int


class Trellis(NamedTuple):
    cursor: np.ndarray  # one CURSOR
    tokens: np.ndarray  # room for one more than `links`
    links: np.ndarray
    # For each state, its latest token. Never cleared: an entry counts only if its token is in the
    # frame being built and points back to the state.
    token_of_state: np.ndarray
    waiting: np.ndarray  # scratch: the tokens of a frame that have epsilon arcs
    histogram: np.ndarray


@brief_kernel
def begin(network: Network, trellis: Trellis, beams: Beams) -> bool:
    """Place the tokens that precede the first frame. False if there is no room for them."""
    cursor, start = trellis.cursor[0], trellis.tokens[0]
    cursor.frontier, cursor.tokens, cursor.links = 0, 1, 0
    start.state, start.score, trellis.token_of_state[0] = 0, 0.0, 0
    return _follow_epsilons(network, trellis, beams, np.float32(-np.inf))


@kernel
def advance(network: Network, trellis: Trellis, beams: Beams, scores: np.ndarray) -> int:
    """Take frames of scores [frames, columns] while there is room. Returns how many were taken."""
    cursor = trellis.cursor[0]
    for frame in range(len(scores)):
        frontier, tokens, links = cursor.frontier, cursor.tokens, cursor.links
        has_room, cutoff = _emit(network, trellis, beams, scores[frame])
        if not (has_room and _follow_epsilons(network, trellis, beams, cutoff)):
            cursor.frontier, cursor.tokens, cursor.links = frontier, tokens, links
            return frame
    return len(scores)


@kernel
def _width(trellis: Trellis, beams: Beams, best: np.float32) -> np.float32:
    """The beam, narrowed by a histogram until at most `max_active` tokens are inside it.

    Zero if more than that many tie for the lead.
    """
    cursor, histogram = trellis.cursor[0], trellis.histogram
    if cursor.tokens - cursor.frontier <= beams.max_active:
        return beams.beam
    span = np.float32(1e-6)
    for token in range(cursor.frontier, cursor.tokens):
        span = max(span, min(best - trellis.tokens[token].score, beams.beam))
    while span >= 1e-6:
        for index in range(HISTOGRAM_BINS):
            histogram[index] = 0
        for token in range(cursor.frontier, cursor.tokens):
            behind = best - trellis.tokens[token].score
            if behind <= span:
                histogram[min(int(behind / span * HISTOGRAM_BINS), HISTOGRAM_BINS - 1)] += 1
        if histogram[0] > beams.max_active:
            span = np.float32(span / HISTOGRAM_BINS)
            continue
        inside = 0
        for index in range(HISTOGRAM_BINS):
            inside += histogram[index]
            if inside > beams.max_active:
                return np.float32(span * index / HISTOGRAM_BINS)
        return beams.beam
    return np.float32(0)


@kernel
def _emit(
    network: Network, trellis: Trellis, beams: Beams, scores: np.ndarray
) -> tuple[bool, np.float32]:
    """Pass the frontier along arcs that take a frame. Returns success, and the new cutoff."""
    cursor, tokens = trellis.cursor[0], trellis.tokens
    first, last = cursor.frontier, cursor.tokens
    best, leader = np.float32(-np.inf), first
    for token in range(first, last):
        if tokens[token].score > best:
            best, leader = tokens[token].score, token
    width, cutoff = _width(trellis, beams, best), np.float32(-np.inf)
    # A narrowed beam gets some slack in the next frame, where it may not need to be so narrow.
    next_width = min(beams.beam, width + np.float32(0.5))
    if first < last:
        state = network.states[tokens[leader].state]
        for arc in range(state.emitting, state.end):
            step = network.arcs[arc]
            cutoff = max(
                cutoff, step.score + beams.acoustic_scale * scores[step.column] - next_width
            )

    if 1e6 < abs(cutoff) < np.inf:  # so extreme a frame that float32 would round the beam away
        next_width = max(next_width, np.float32(1e-6) * abs(cutoff))
        cutoff -= next_width
    cursor.frontier = last
    room = beams.max_active if width == 0 else last - first
    for token in range(first, last):
        so_far = tokens[token].score - best
        if so_far < -width or room == 0:
            continue
        room -= 1
        state = network.states[tokens[token].state]
        if cursor.links + (state.end - state.emitting) > len(trellis.links):
            return False, cutoff
        for arc in range(state.emitting, state.end):
            step = network.arcs[arc]
            acoustic = scores[step.column]
            score = so_far + step.score + beams.acoustic_scale * acoustic
            if score > cutoff:
                cutoff = max(cutoff, score - next_width)
                _arrive(trellis, beams, token, arc, step.destination, score, acoustic)
    return True, cutoff


@kernel
def _follow_epsilons(network: Network, trellis: Trellis, beams: Beams, cutoff: np.float32) -> bool:
    """Pass the frontier along epsilon arcs, shallowest states first, so each token goes once."""
    cursor, tokens, waiting = trellis.cursor[0], trellis.tokens, trellis.waiting
    seen, count, depth = cursor.frontier, 0, 0
    while True:
        for token in range(seen, cursor.tokens):
            state = network.states[tokens[token].state]
            if state.epsilons < state.emitting:
                waiting[count] = token
                count += 1
        if count == 0:
            return True
        seen, deeper = cursor.tokens, 0
        for index in range(count):
            token = waiting[index]
            state = network.states[tokens[token].state]
            if state.depth > depth:
                waiting[deeper] = token
                deeper += 1
                continue
            if cursor.links + (state.emitting - state.epsilons) > len(trellis.links):
                return False
            for arc in range(state.epsilons, state.emitting):
                step = network.arcs[arc]
                score = tokens[token].score + step.score
                if score > cutoff:
                    _arrive(trellis, beams, token, arc, step.destination, score, np.float32(0))
        count, depth = deeper, depth + 1


@inline_kernel
def _arrive(
    trellis: Trellis,
    beams: Beams,
    source: int,
    arc: int,
    state: int,
    score: np.float32,
    acoustic: np.float32,
) -> None:
    cursor, index = trellis.cursor[0], trellis.token_of_state[state]
    if cursor.frontier <= index < cursor.tokens and trellis.tokens[index].state == state:
        token = trellis.tokens[index]
        if score <= token.score - beams.lattice_beam:
            return
        token.score = max(token.score, score)
    else:
        index = trellis.token_of_state[state] = cursor.tokens
        token = trellis.tokens[index]
        token.state, token.score = state, score
        cursor.tokens += 1
    link = trellis.links[cursor.links]
    link.source, link.destination, link.arc = source, index, arc
    link.score, link.acoustic = score, acoustic
    cursor.links += 1


@kernel
def prune(
    trellis: Trellis, slack: np.ndarray, lattice_beam: np.float32, numbers: np.ndarray
) -> None:
    """Drop all that lies on no path within the lattice beam of the best, and close the gaps.

    `slack` [tokens] says how far behind the best a path may be that ends in each token: infinity
    for all but the frontier. `numbers` [tokens] is scratch.
    """
    cursor, tokens, links = trellis.cursor[0], trellis.tokens, trellis.links
    kept = np.int64(cursor.links)
    for index in range(kept - 1, -1, -1):
        link = links[index]
        behind = slack[link.destination] + (tokens[link.destination].score - link.score)
        if behind <= lattice_beam:
            slack[link.source] = min(slack[link.source], behind)
            kept -= 1
            links[kept] = link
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
def trace_back(network: Network, trellis: Trellis, arcs: np.ndarray) -> tuple[int, float]:
    """Fill the end of `arcs` with the best path to the final state, and sum its acoustic scores.

    Returns where the path starts, which is past the end if there is none, and that sum.
    """
    cursor, tokens, start = trellis.cursor[0], trellis.tokens, len(arcs)
    best, current, acoustic = -np.inf, np.uint32(0), 0.0
    for token in range(cursor.frontier, cursor.tokens):
        arc = network.final_arcs[tokens[token].state]
        if arc >= 0 and tokens[token].score + network.arcs[arc].score > best:
            best, current = tokens[token].score + network.arcs[arc].score, np.uint32(token)
            start, arcs[-1] = len(arcs) - 1, arc
    for index in range(np.int64(cursor.links) - 1, -1, -1):
        link = trellis.links[index]
        if link.destination == current and link.score == tokens[current].score:
            start, current, acoustic = start - 1, link.source, acoustic + link.acoustic
            arcs[start] = link.arc
    return start, acoustic
