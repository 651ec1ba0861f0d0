"""Random graphs, and searches of them that prune nothing."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import torch

from asrkit.graph.graph import FINAL, Arcs, Graph
from asrkit.seam import MatrixScores


def graph_of(*rows):
    """From (source, destination, label, score) rows. An arc's word is its row, counted from 1."""
    sources, destinations, labels, scores = map(np.array, zip(*rows, strict=True))
    numbers = np.arange(1, len(rows) + 1)
    words, ids = numbers * (labels != FINAL), numbers * (labels > 0)
    return Graph.build(Arcs(sources, destinations, labels, scores, words, ids))


def random_graph(random, states=10, pdfs=5, emitting=25, epsilons=10):
    """Epsilons form chains in an order unrelated to the states' numbers; some raise the score."""
    rank = random.permutation(states)
    rows = [(state, (state + 1) % states, random.integers(pdfs) + 1) for state in range(states)]
    rows += [(*random.integers(states, size=2), random.integers(pdfs) + 1) for _ in range(emitting)]
    rows += [(*rank[np.sort(random.choice(states, 2, False))], 0) for _ in range(epsilons)]
    rows += [(state, 0, FINAL) for state in random.choice(states, max(states // 3, 1), False)]
    return graph_of(*((*row, random.uniform(-2, 0.3)) for row in rows))


def random_scores(random, frames, pdfs=5):
    return random.normal(-20, 4, (frames, pdfs)).astype(np.float32)


def batch_of(*matrices):
    lengths = np.array([len(matrix) for matrix in matrices])
    return MatrixScores(torch.tensor(np.concatenate(matrices), dtype=torch.float32), lengths)


def arcs_by_state(graph):
    """{state: [(arc, destination, label, score)]}"""
    leaving = defaultdict(list)
    columns = graph.sources, graph.destinations, graph.labels, graph.scores
    for arc, (source, *rest) in enumerate(zip(*(c.tolist() for c in columns), strict=True)):
        leaving[source].append((arc, *rest))
    return leaving


def all_paths(graph, max_labels=1 << 20):
    """The arcs of every path to the final state that has at most that many positive labels."""
    leaving, needed = arcs_by_state(graph), np.full(graph.num_states, np.inf)
    needed[-1], before = 0, None
    while not np.array_equal(needed, before):
        before = needed.copy()
        np.minimum.at(needed, graph.sources, before[graph.destinations] + (graph.labels > 0))
    paths, stack = [], [(0, max_labels, [])]
    while stack:
        state, budget, arcs = stack.pop()
        if state == graph.num_states - 1:
            paths.append(np.array(arcs))
        for arc, destination, label, _ in leaving[state]:
            if needed[destination] <= budget - (label > 0):
                stack.append((destination, budget - (label > 0), [*arcs, arc]))
    return paths


def positive(values):
    return tuple(values[values > 0].tolist())


def assert_same_language(found, expected, tolerance=1e-4):
    """Two lists of (labels, words, score) are equal but for order and rounding."""
    found, expected = sorted(found), sorted(expected)
    assert expected
    assert [row[:2] for row in found] == [row[:2] for row in expected]
    np.testing.assert_allclose([r[2] for r in found], [r[2] for r in expected], atol=tolerance)


def language_of(graph, max_labels, labels=None):
    labels = graph.labels if labels is None else labels
    return [
        (positive(labels[arcs]), positive(graph.words[arcs]), float(graph.scores[arcs].sum()))
        for arcs in all_paths(graph, max_labels)
    ]


def assert_same_graph(first, second):
    assert first.num_states == second.num_states
    for column in ("arcs", "words", "transition_ids"):
        np.testing.assert_array_equal(getattr(first, column), getattr(second, column))


def assert_same_lattice(first, second):
    assert_same_graph(first.graph, second.graph)
    np.testing.assert_array_equal(first.acoustic_scores, second.acoustic_scores)
    np.testing.assert_array_equal(first.frames, second.frames)
    assert first.complete == second.complete


def assert_well_formed(lattice, frames):
    graph, last = lattice.graph, lattice.graph.num_states - 1
    assert (np.diff(graph.sources) >= 0).all()
    assert (graph.destinations > graph.sources).all()
    assert set(graph.sources.tolist()) == set(range(last))
    assert set(graph.destinations.tolist()) == set(range(1, last + 1))
    np.testing.assert_array_equal(graph.labels == FINAL, graph.destinations == last)
    steps = lattice.frames[graph.destinations] - lattice.frames[graph.sources]
    np.testing.assert_array_equal(steps, graph.labels > 0)
    assert (lattice.frames[0], lattice.frames[last]) == (0, frames)
    assert not lattice.acoustic_scores[graph.labels <= 0].any()
    assert np.isfinite(lattice.acoustic_scores).all()


class Best(NamedTuple):
    score: float
    arcs: tuple


NO_PATH = Best(-math.inf, ())


class Viterbi:
    """Best paths over (frame, state), by relaxing every arc until nothing changes.

    `gain(frame, arc, label)` is what it adds to take an arc that consumes that frame.
    """

    def __init__(self, graph, frames, gain):
        self.graph, self.frames, self.gain = graph, frames, gain
        self.leaving, self.steps = arcs_by_state(graph), {}
        self.forward, pending = {(0, 0): Best(0.0, ())}, {0}
        for frame in range(frames + 1):
            following = set()
            while pending:
                state = pending.pop()
                for node in self._relax((frame, state)):
                    (pending if node[0] == frame else following).add(node[1])
            pending = following
        self.end = frames, graph.num_states - 1
        self.best = self.forward.get(self.end, NO_PATH)

    @classmethod
    def on_scores(cls, graph, scores, scale):
        return cls(graph, len(scores), lambda t, _, label: scale * float(scores[t, label - 1]))

    def _relax(self, node):
        (frame, state), here = node, self.forward[node]
        for arc, destination, label, score in self.leaving[state]:
            if label != 0 and (label == FINAL) != (frame == self.frames):
                continue
            target = frame + (label > 0), destination
            weight = score + (self.gain(frame, arc, label) if label > 0 else 0)
            self.steps[frame, arc] = node, target, weight
            if here.score + weight > self.forward.get(target, NO_PATH).score:
                self.forward[target] = Best(here.score + weight, (*here.arcs, arc))
                yield target

    def regrets(self):
        """{(frame, arc): how far the best path through it is behind the best of all}"""
        backward, changed = defaultdict(lambda: -math.inf, {self.end: 0.0}), True
        while changed:
            changed = False
            for node, target, weight in reversed(self.steps.values()):
                if weight + backward[target] > backward[node]:
                    backward[node], changed = weight + backward[target], True
        return {
            key: self.best.score - (self.forward[node].score + weight + backward[target])
            for key, (node, target, weight) in self.steps.items()
        }
