"""The compiled loops of the native search: Viterbi beam search that remembers near misses.

A frame is taken in short passes over arrays: choose tokens, propose links, find their tokens.
Whether an item survives a pass cannot be predicted, so each is written in any case and the count
moves on by the outcome; and each pass prefetches what the next will read.

Young, Russell and Thornton (1989), "Token passing: a simple conceptual model for connected speech
recognition systems". The limit on tokens is that of Steinbiss, Tran and Ney (1994), "Improvements
in beam search".
"""

from typing import NamedTuple

import numpy as np

from asrkit.kernels.jit import brief_kernel, kernel, leaf_kernel
from asrkit.kernels.simd import call_back, prefetch
from asrkit.seam import OnDemand
from asrkit.search.network import NativeGraph
from asrkit.search.on_the_fly import Composition, after_word, find_token
from asrkit.search.trellis import HISTOGRAM_BINS, Trellis

_NOTHING, _WIDEST = np.float32(-np.inf), np.float32(1e30)


class Beams(NamedTuple):
    acoustic_scale: np.float32
    beam: np.float32
    lattice_beam: np.float32
    max_active: int
    word_beam: np.float32 = _WIDEST  # of the paths that pass a word, where models are composed


class Acoustics(NamedTuple):
    """Frame f has its scores in the row `f % len(rows)`. With a `function`, see `OnDemand`."""

    rows: np.ndarray
    function: int
    context: int

    @classmethod
    def of(cls, scores: OnDemand | np.ndarray) -> "Acoustics":
        if isinstance(scores, OnDemand):
            return cls(scores.tile, scores.function, scores.context)
        return cls(np.ascontiguousarray(scores, np.float32), 0, 0)


@leaf_kernel
def leave_frame(acoustics: Acoustics, frame: int) -> None:
    if acoustics.function:
        row = acoustics.rows[frame % len(acoustics.rows)]
        for column in range(len(row)):
            row[column] = np.nan


@brief_kernel
def begin(network: NativeGraph, trellis: Trellis, beams: Beams, lm: Composition | None) -> bool:
    """Place the tokens that precede the first frame. False if there is no room for them."""
    cursor, start = trellis.cursor[0], trellis.tokens[0]
    cursor.frontier, cursor.tokens, cursor.links = 0, 1, 0
    start.state, start.score, trellis.token_of_state[0] = 0, 0.0, 0
    return _follow_epsilons(network, trellis, beams, lm, _NOTHING)


@kernel
def advance(
    network: NativeGraph,
    trellis: Trellis,
    beams: Beams,
    lm: Composition | None,
    acoustics: Acoustics,
    start: int,
    stop: int,
) -> int:
    """Take those frames while there is room. Returns the first that was not taken."""
    cursor = trellis.cursor[0]
    for frame in range(start, stop):
        frontier, tokens, links = cursor.frontier, cursor.tokens, cursor.links
        best, beam = _best_and_beam(network, trellis, beams.beam)
        count, width = _choose(trellis, best, beam, beams.max_active)
        # A narrowed beam gets some slack in the next frame, where it may not need to be so narrow.
        width = min(beam, width + np.float32(0.5))
        end, cutoff = _propose(network, trellis, beams, acoustics, frame, count, best, width)
        if end >= 0:
            cursor.frontier = tokens
            _arrive(network, trellis, beams, lm, end, cutoff)
        if end < 0 or not _follow_epsilons(network, trellis, beams, lm, cutoff):
            cursor.frontier, cursor.tokens, cursor.links = frontier, tokens, links
            return frame
        leave_frame(acoustics, frame)
    return stop


@leaf_kernel
def _best_and_beam(
    network: NativeGraph, trellis: Trellis, beam: np.float32
) -> tuple[np.float32, np.float32]:
    """The best of the latest tokens' scores, and the beam with any lead of dead ends added."""
    cursor, tokens = trellis.cursor[0], trellis.tokens
    best = going_on = _NOTHING
    for token in range(cursor.frontier, cursor.tokens):
        best = max(best, tokens[token].score)
    for token in range(cursor.frontier, cursor.tokens):
        if tokens[token].score > going_on and not network.is_dead_end[tokens[token].state]:
            going_on = tokens[token].score
    return best, beam + (best - going_on) if going_on > _NOTHING else beam


@leaf_kernel
def _choose(
    trellis: Trellis, best: np.float32, beam: np.float32, max_active: int
) -> tuple[int, np.float32]:
    """List the latest tokens that go on. Returns their number, and the beam that they are in."""
    cursor, tokens = trellis.cursor[0], trellis.tokens
    width, count = _width(trellis, best, beam, max_active), np.uint64(0)
    for token in range(cursor.frontier, cursor.tokens):
        trellis.chosen[count] = token
        count += np.uint64(best - tokens[token].score <= width)
    return min(int(np.int64(count)), max_active), width


@kernel
def _width(trellis: Trellis, best: np.float32, beam: np.float32, max_active: int) -> np.float32:
    """The beam, narrowed by a histogram until at most `max_active` tokens are inside it.

    Zero if more than that many tie for the lead.
    """
    cursor, histogram = trellis.cursor[0], trellis.histogram
    if cursor.tokens - cursor.frontier <= max_active:
        return beam
    span = np.float32(1e-6)
    for token in range(cursor.frontier, cursor.tokens):
        span = max(span, min(best - trellis.tokens[token].score, beam))
    while span >= 1e-6:
        for index in range(HISTOGRAM_BINS):
            histogram[index] = 0
        for token in range(cursor.frontier, cursor.tokens):
            behind = best - trellis.tokens[token].score
            if behind <= span:
                histogram[min(int(behind / span * HISTOGRAM_BINS), HISTOGRAM_BINS - 1)] += 1
        if histogram[0] > max_active:
            span = np.float32(span / HISTOGRAM_BINS)
            continue
        inside = 0
        for index in range(HISTOGRAM_BINS):
            inside += histogram[index]
            if inside > max_active:
                return np.float32(span * index / HISTOGRAM_BINS)
        return beam
    return np.float32(0)


@leaf_kernel
def _propose(
    network: NativeGraph,
    trellis: Trellis,
    beams: Beams,
    acoustics: Acoustics,
    frame: int,
    count: int,
    best: np.float32,
    width: np.float32,
) -> tuple[int, np.float32]:
    """Append links along the chosen tokens' arcs that take a frame, with states as destinations.

    Returns where they end, or -1 if there is no room, and the score that a link must beat.
    """
    links, tokens, row = trellis.links, trellis.tokens, frame % len(acoustics.rows)
    scores, end, leader = acoustics.rows[row], np.uint64(trellis.cursor[0].links), _NOTHING
    for index in range(np.uint64(count)):
        token = trellis.chosen[index]
        so_far, state = tokens[token].score - best, network.states[tokens[token].state]
        first, last = state.emitting, state.end
        if np.int64(end) + (last - first) > len(links):
            return -1, _NOTHING
        for arc in range(first, last):
            step = network.arcs[arc]
            destination, column, graph = step.destination, step.column, step.score
            if np.isnan(scores[column]) and acoustics.function:
                arguments = acoustics.context, frame, network.pdfs[column], column
                call_back(acoustics.function, arguments)
            acoustic = scores[column]
            score = so_far + graph + beams.acoustic_scale * acoustic
            _write(links[end], token, destination, arc, score, graph, acoustic)
            end += np.uint64(score >= leader - width)
            leader = max(leader, score)
    # In so extreme a frame, float32 would round the beam away.
    margin = max(width, np.float32(1e-6) * min(abs(leader), np.float32(1e38)))
    return int(np.int64(end)), leader - margin


@leaf_kernel
def _write(
    link: np.record,
    source: int,
    destination: int | np.uint64,
    arc: int,
    score: np.float32,
    graph: np.float32,
    acoustic: np.float32,
) -> None:
    link.source, link.destination, link.arc = source, destination, arc
    link.score, link.graph, link.acoustic = score, graph, acoustic


@kernel
def _arrive(
    network: NativeGraph,
    trellis: Trellis,
    beams: Beams,
    lm: Composition | None,
    end: int | np.int64,
    cutoff: np.float32,
) -> None:
    """Keep those of the proposed links that beat the cutoff, and lead them to tokens."""
    cursor, tokens, links = trellis.cursor[0], trellis.tokens, trellis.links
    start = kept = np.uint64(cursor.links)
    for index in range(start, np.uint64(end)):
        links[kept] = links[index]
        prefetch(trellis.token_of_state, links[index].destination)
        kept += np.uint64(links[index].score > cutoff)
    frontier, count, last = np.uint64(cursor.frontier), np.uint64(cursor.tokens), start
    best_word = _NOTHING
    for index in range(start, kept):
        link = links[index]
        state, score, graph = link.destination, link.score, link.graph
        prefetch(network.states, state)
        if lm is None:
            found = _find_token(trellis, state, frontier, count)
        else:
            history, word = lm.histories[link.source], network.words[link.arc]
            small, large, ahead = history.small, history.large, history.ahead
            if word:
                step = after_word(lm, small, large, word)
                score, graph = score + (step.score - ahead), graph + (step.score - ahead)
                small, large, ahead = step.next_small, step.next_large, step.ahead
                if score <= cutoff or (step.is_word and score < best_word - beams.word_beam):
                    continue
                best_word = max(best_word, score) if step.is_word else best_word
            found = find_token(lm, tokens, (state, small, large), frontier, count)
            lm.histories[found].ahead = ahead
        tokens[count].score = _NOTHING
        before = tokens[found].score
        tokens[found].state, tokens[found].score = state, max(before, score)
        count += np.uint64(found == count)
        _write(links[last], link.source, found, link.arc, score, graph, link.acoustic)
        last += np.uint64(score > before - beams.lattice_beam)
    cursor.tokens, cursor.links = count, last


@leaf_kernel
def _find_token(trellis: Trellis, state: int, frontier: np.uint64, count: np.uint64) -> np.uint64:
    """The state's token in `frontier:count`, or else `count`, entered as such."""
    entry = np.uint64(trellis.token_of_state[state])
    entry = frontier + min(entry - frontier, count - frontier)  # too low wraps around to too high
    found = count - (count - entry) * np.uint64(trellis.tokens[entry].state == state)
    trellis.token_of_state[state] = found
    return found


@kernel
def _follow_epsilons(
    network: NativeGraph, trellis: Trellis, beams: Beams, lm: Composition | None, cutoff: np.float32
) -> bool:
    """Pass the frontier along epsilon arcs, shallowest states first, so each token goes once."""
    cursor, tokens = trellis.cursor[0], trellis.tokens
    links, waiting = trellis.links, trellis.chosen
    seen, count, depth = cursor.frontier, np.uint64(0), 0
    while True:
        for token in range(seen, cursor.tokens):
            state = network.states[tokens[token].state]
            prefetch(network.arcs, state.emitting)
            waiting[count] = token
            count += np.uint64(state.epsilons < state.emitting)
        if count == 0:
            return True
        seen, deeper, end = cursor.tokens, np.uint64(0), np.uint64(cursor.links)
        for index in range(count):
            token = waiting[index]
            state = network.states[tokens[token].state]
            if state.depth > depth:
                waiting[deeper] = token
                deeper += np.uint64(1)
                continue
            if np.int64(end) + (state.emitting - state.epsilons) > len(links):
                return False
            for arc in range(state.epsilons, state.emitting):
                step = network.arcs[arc]
                score = tokens[token].score + step.score
                _write(links[end], token, step.destination, arc, score, step.score, np.float32(0))
                end += np.uint64(score > cutoff)
        _arrive(network, trellis, beams, lm, np.int64(end), cutoff)
        count, depth = deeper, depth + 1
