"""What a search returns: a lattice, or one path."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from asrkit.graph.graph import Graph


class FramePath(NamedTuple):
    """A path through a graph, frame by frame."""

    alignment: np.ndarray  # a transition id for each frame
    words: np.ndarray
    graph_score: float
    acoustic_score: float  # unscaled
    word_frames: np.ndarray  # where each word's label is, which may be anywhere near the word

    @classmethod
    def along(cls, graph: Graph, arcs: np.ndarray, acoustic_score: float) -> "FramePath":
        """From the indices of a graph's arcs, in the order in which they were taken."""
        words, emitting = graph.words[arcs], np.flatnonzero(graph.labels[arcs] > 0)
        named, graph_score = np.flatnonzero(words), float(graph.scores[arcs].sum(dtype=np.float64))
        alignment, frames = graph.transition_ids[arcs[emitting]], emitting.searchsorted(named)
        return cls(alignment, words[named], graph_score, acoustic_score, frames)


@dataclass(frozen=True, eq=False)
class Lattice:
    """The paths of one utterance that came near the best, with their two scores apart.

    Every arc leads to a higher state, and lies on a path from the start to the final state. An arc
    takes one frame if its label is positive.

    Attributes:
        graph: Its scores are those of the decoding graph.
        acoustic_scores: float32 [arcs], unscaled log-likelihoods.
        frames: [states], how many frames lie before each.
        complete: False if no path reached the end of the decoding graph, so that these stop short.
    """

    graph: Graph
    acoustic_scores: np.ndarray
    frames: np.ndarray
    complete: bool

    def path(self, arcs: np.ndarray) -> FramePath:
        return FramePath.along(
            self.graph, arcs, float(self.acoustic_scores[arcs].sum(dtype=np.float64))
        )
