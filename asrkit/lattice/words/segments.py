"""Cutting a lattice of HMM states into segments of one word each.

A word's label can lie before its first frame, so the labels on a path queue up, and each segment
takes the oldest. A *boundary* is a state where words start, together with the labels waiting there.
A *trail* is the best way from a boundary to a later state that has met given labels and no start.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from asrkit.kernels.jit import kernel, leaf_kernel
from asrkit.lattice.bounded import ScoredDag, within_limit
from asrkit.lattice.indexing import EMPTY, MULTIPLIER, group_by, wide
from asrkit.lattice.lattice import Lattice

MAX_TRAILS = 1 << 23

_TRAIL = np.dtype(
    [
        ("score", "f8"),  # from the start of the lattice
        ("queue", "u8"),  # a hash of the waiting labels
        ("waiting", "i4"),  # how many they are
        ("labelled", "i4"),  # the trail whose arc has the newest
        ("boundary", "i4"),
        ("arc", "i4"),  # its last, or EMPTY at the boundary itself
        ("parent", "i4"),  # the trail without that arc
        ("sibling", "i4"),  # the one made before it from the same boundary
    ]
)
_BOUNDARY = np.dtype([("score", "f8"), ("state", "i4"), ("newest", "i4")])  # its newest trail
_SEGMENT = np.dtype(
    [("score", "f8"), ("source", "i4"), ("destination", "i4"), ("word", "i4"), ("trail", "i4")]
)
_USED = np.dtype([("trails", "i8"), ("boundaries", "i8"), ("segments", "i8"), ("late", "i8")])


class Segments(NamedTuple):
    """A lattice whose states are boundaries. The segments that leave the first have no word."""

    arcs: ScoredDag
    words: np.ndarray
    frames: np.ndarray  # [boundaries]
    has_late_labels: bool  # whether some word had no label by the time that the next one started
    last_trails: np.ndarray  # [segments]
    trails: np.ndarray

    def trace(self, lattice: Lattice, chosen: np.ndarray, frames: int) -> tuple[np.ndarray, ...]:
        """The alignment, graph scores and acoustic scores of segments with `frames` in all."""
        alignment, sums = np.empty(frames, np.int32), np.empty((2, len(chosen)), np.float32)
        graph = lattice.graph
        columns = graph.labels, graph.transition_ids, graph.scores, lattice.acoustic_scores
        _trace(self.trails, self.last_trails[chosen], columns, alignment, sums)
        return alignment, sums[0], sums[1]


class _Arcs(NamedTuple):
    sources: np.ndarray
    words: np.ndarray
    starts: np.ndarray
    incoming_offsets: np.ndarray
    incoming: np.ndarray


class _Memory(NamedTuple):
    used: np.ndarray
    trails: np.ndarray
    boundaries: np.ndarray
    segments: np.ndarray
    # Run 2s is the trails that arrive in state s, and run 2s + 1 those of its boundaries.
    runs: np.ndarray


def cut_segments(lattice: Lattice, scored: ScoredDag, starts: np.ndarray, beam: float) -> Segments:
    """Cut before each arc of the mask `starts`, and keep what is within `beam` of the best path."""
    graph = lattice.graph
    incoming = group_by(scored.destinations, graph.num_states)
    attempt = partial(
        _attempt, lattice.frames, _Arcs(graph.sources, graph.words, starts, *incoming)
    )
    return within_limit(attempt, scored, beam, 8 * graph.num_arcs + 256, MAX_TRAILS)


def _attempt(
    frames: np.ndarray, arcs: _Arcs, scored: ScoredDag, cutoff: float, capacity: int
) -> Segments | None:
    memory = _Memory(
        np.zeros(1, _USED),
        np.empty(capacity, _TRAIL),
        np.empty(capacity // 2 + 2, _BOUNDARY),
        np.empty(capacity // 2, _SEGMENT),
        np.zeros(2 * len(frames) + 1, np.int64),
    )
    if not _cut(arcs, scored, cutoff, memory):
        return None
    _, end, count, late = memory.used.item()
    segments = memory.segments[:count]
    offsets, order = group_by(segments["source"], end + 1)
    destinations = segments["destination"][order]
    destinations[destinations == EMPTY] = end
    return Segments(
        ScoredDag.build(offsets, destinations, segments["score"][order]),
        segments["word"][order],
        np.append(frames[memory.boundaries["state"][:end]], frames[-1]),
        late > 0,
        segments["trail"][order],
        memory.trails,
    )


@kernel
def _cut(arcs: _Arcs, scored: ScoredDag, cutoff: float, memory: _Memory) -> bool:
    """False if there is no room."""
    used, runs, last = memory.used[0], memory.runs, len(scored.to_end) - 1
    _begin_trail(memory, wide(0), np.uint64(0), wide(0), wide(EMPTY))
    memory.trails[0].score = memory.boundaries[0].score = 0.0
    for state in range(last + 1):
        for index in range(arcs.incoming_offsets[state], arcs.incoming_offsets[state + 1]):
            arc = arcs.incoming[index]
            run = 2 * arcs.sources[arc] + arcs.starts[arc]
            if used.trails + runs[run + 1] - runs[run] > len(memory.trails):
                return False
            for parent in range(runs[run], runs[run + 1]):
                score = memory.trails[parent].score + scored.scores[arc]
                if score + scored.to_end[state] >= cutoff:
                    _extend(memory, runs[2 * state], parent, arc, arcs.words[arc], score)
        runs[2 * state + 1] = used.trails
        onward = 0.0 if state == last else -np.inf
        for arc in range(scored.offsets[state], scored.offsets[state + 1]):
            if arcs.starts[arc]:
                onward = max(onward, scored.scores[arc] + scored.to_end[scored.destinations[arc]])
        for trail in range(runs[2 * state], runs[2 * state + 1]):
            if memory.trails[trail].score + onward >= cutoff and not _end_word(
                arcs.words, memory, state, trail, state == last
            ):
                return False
        runs[2 * state + 2] = used.trails
    return True


@leaf_kernel
def _extend(memory: _Memory, first: int, parent: int, arc: int, word: int, score: float) -> None:
    """Add an arc to a trail, unless one of those from `first` on is the same and better."""
    trails, old = memory.trails, memory.trails[parent]
    boundary = memory.boundaries[old.boundary]
    queue = old.queue * MULTIPLIER + np.uint64(word) if word else old.queue
    index = wide(boundary.newest)
    while index >= first and trails[index].queue != queue:
        index = trails[index].sibling
    if index < first:
        index = memory.used[0].trails
        memory.used[0].trails += 1
        trails[index].sibling, boundary.newest = boundary.newest, index
    elif score <= trails[index].score:
        return
    new = trails[index]
    new.score, new.queue, new.waiting = score, queue, old.waiting + (word != 0)
    new.labelled = index if word else old.labelled
    new.boundary, new.arc, new.parent = old.boundary, arc, parent


@kernel
def _end_word(words: np.ndarray, memory: _Memory, state: int, index: int, is_last: bool) -> bool:
    """Make a trail a segment. In the last state, labels that still wait become empty segments."""
    used, trails = memory.used[0], memory.trails
    while True:
        if used.segments == len(memory.segments) or used.trails == len(trails):
            return False
        trail, segment = trails[index], memory.segments[used.segments]
        used.segments += 1
        takes_label = trail.boundary > 0 and trail.waiting > 0
        used.late += trail.boundary > 0 and not takes_label and not is_last
        waiting = trail.waiting - takes_label
        queue, oldest = _newest_labels(words, trails, wide(trail.labelled), waiting)
        segment.score = trail.score - memory.boundaries[trail.boundary].score
        segment.source, segment.destination, segment.trail = trail.boundary, EMPTY, index
        segment.word = words[trails[oldest].arc] if takes_label else 0
        if is_last and waiting == 0:
            return True
        index = used.trails if is_last else memory.runs[2 * state + 1]
        while index < used.trails and trails[index].queue != queue:
            index += 1
        if index == used.trails:
            _begin_trail(memory, state, queue, waiting, wide(trail.labelled))
        onward = trails[index]
        onward.score = memory.boundaries[onward.boundary].score = max(onward.score, trail.score)
        segment.destination = onward.boundary
        if not is_last:
            return True


@kernel
def _newest_labels(
    words: np.ndarray, trails: np.ndarray, labelled: int, count: int
) -> tuple[np.uint64, int]:
    """The hash of that many labels, and the trail whose arc has the one before them."""
    queue, factor = np.uint64(0), np.uint64(1)
    for _ in range(count):
        queue += factor * np.uint64(words[trails[labelled].arc])
        factor *= MULTIPLIER
        labelled = trails[trails[labelled].parent].labelled
    return queue, labelled


@kernel
def _begin_trail(
    memory: _Memory, state: int, queue: np.uint64, waiting: int, labelled: int
) -> None:
    """Add a boundary, and the empty trail from it."""
    used = memory.used[0]
    trail, boundary = memory.trails[used.trails], memory.boundaries[used.boundaries]
    trail.score, trail.queue, trail.waiting, trail.labelled = -np.inf, queue, waiting, labelled
    trail.boundary, trail.arc = used.boundaries, EMPTY
    boundary.state, boundary.newest = state, EMPTY
    used.trails += 1
    used.boundaries += 1


@kernel
def _trace(
    trails: np.ndarray,
    last_trails: np.ndarray,
    columns: tuple[np.ndarray, ...],
    alignment: np.ndarray,
    sums: np.ndarray,
) -> None:
    labels, transition_ids, graph_scores, acoustic_scores = columns
    frame = len(alignment)
    for segment in range(len(last_trails) - 1, -1, -1):
        trail, graph, acoustic = trails[last_trails[segment]], 0.0, 0.0
        while trail.arc != EMPTY:
            graph += graph_scores[trail.arc]
            acoustic += acoustic_scores[trail.arc]
            if labels[trail.arc] > 0 and frame > 0:
                frame -= 1
                alignment[frame] = transition_ids[trail.arc]
            trail = trails[trail.parent]
        sums[0, segment], sums[1, segment] = graph, acoustic
