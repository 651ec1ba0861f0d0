"""Denominator lattices: what competes with an utterance's reference under a weak LM."""

from typing import NamedTuple

import numpy as np

from asrkit.graph.graph import EPSILON, FINAL, Arcs, Graph
from asrkit.kernels.jit import kernel
from asrkit.lattice.lattice import FramePath, Lattice


class Unigram(NamedTuple):
    """`scores` has a log probability for each word id, and at 0 that of the sentence's end."""

    scores: np.ndarray

    @classmethod
    def of_counts(cls, counts: np.ndarray) -> "Unigram":
        with np.errstate(divide="ignore"):
            return cls(np.log(counts / counts.sum()))

    def graph(self) -> Graph:
        words = np.flatnonzero(np.isfinite(self.scores[1:])) + 1
        return Graph.build(
            Arcs(0, 0, FINAL, self.scores[0]), Arcs(0, 0, words, self.scores[words], words)
        )

    def score(self, words: np.ndarray) -> float:
        return float(self.scores[words].sum() + self.scores[0])


class Denominator(NamedTuple):
    """An utterance's competing paths, with its reference among them.

    Attributes:
        graph: Labelled by transition ids. Every arc leads to a higher state.
        frames: [states], how many frames lie before each.
        alignment: The reference's transition id at each frame.
        reference_score: The reference's score in the graph.
    """

    graph: Graph
    frames: np.ndarray
    alignment: np.ndarray
    reference_score: float


def make_denominator(lattice: Lattice | None, reference: FramePath) -> tuple[Denominator, bool]:
    """The denominator, and whether the lattice lacked the reference, which is then added.

    Without it MMI would have no bound, and would go on pushing where it has already won.
    """
    alignment, score = reference.alignment, reference.graph_score
    if lattice is None or not lattice.complete:
        graph, frames = Graph.empty(), np.array([0, len(alignment)])
    else:
        old, frames = lattice.graph, lattice.frames
        arcs = old.arcs.copy()
        arcs[:, 2] = np.where(old.labels > EPSILON, old.transition_ids, old.labels)
        graph = as_graph(arcs, old.num_states)
    is_reached = np.zeros(graph.num_states, bool)
    _follow(graph.arcs, frames, alignment, is_reached)
    if not is_reached[-1]:
        states = np.append(0, graph.num_states - 1 + np.arange(len(alignment)))
        chain = Arcs(states[:-1], states[1:], alignment), Arcs(states[-1], 0, FINAL, score)
        graph = Graph.build(graph.select(), *chain)
        frames = np.concatenate([frames[:-1], 1 + np.arange(len(alignment)), frames[-1:]])
    return Denominator(graph, frames, alignment, score), not is_reached[-1]


def as_graph(arcs: np.ndarray, num_states: int) -> Graph:
    nothing = np.broadcast_to(np.int32(0), len(arcs))
    return Graph(arcs, nothing, nothing, num_states)


@kernel
def _follow(arcs: np.ndarray, frames: np.ndarray, ids: np.ndarray, is_reached: np.ndarray) -> None:
    is_reached[0] = True
    for arc in range(len(arcs)):
        source, label = arcs[arc, 0], arcs[arc, 2]
        if is_reached[source] and (label <= EPSILON or label == ids[frames[source]]):
            is_reached[arcs[arc, 1]] = True
