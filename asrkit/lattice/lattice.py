"""Lattices of HMM states and of words, and single paths."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from asrkit.graph.graph import Graph
from asrkit.kernels.ragged import offsets_of

NO_PRONUNCIATION = -1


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


@dataclass(frozen=True, eq=False)
class WordLattice:
    """State 0 is the start and the last state is the end. Arcs are sorted by source.

    Every arc leads to a higher state, and lies on a path from the start to the end. An arc is a
    word together with the pause after it, if there is one. Arcs of word 0 hold the pause before
    the first word, or the score of ending. Scores are natural logs, so higher is better.

    Attributes:
        sources, destinations, words: int32 [arcs].
        pronunciations: int32 [arcs], which of its word's pronunciations, counted from 0, or
            `NO_PRONUNCIATION`.
        word_frames: int32 [arcs], how many of the arc's frames are the word; the pause follows.
        acoustic_scores: float32 [arcs], unscaled log-likelihoods.
        lexical_scores: float32 [arcs], of the pronunciation, the pause and the HMM transitions.
        lm_scores: float32 [arcs], the rest of the graph's score. A decoding graph spreads these
            out, so until a lattice is rescored only their sum along a whole path has a meaning.
        alignment: int32, the transition ids of all arcs end to end. It is empty if the lattice
            has none, and otherwise has one for each frame of each arc.
        frames: int32 [states], how many frames lie before each.
        complete: False if no path reached the end of the decoding graph, so that these stop short.
    """

    sources: np.ndarray
    destinations: np.ndarray
    words: np.ndarray
    pronunciations: np.ndarray
    word_frames: np.ndarray
    acoustic_scores: np.ndarray
    lexical_scores: np.ndarray
    lm_scores: np.ndarray
    alignment: np.ndarray
    frames: np.ndarray
    complete: bool = True

    @property
    def num_states(self) -> int:
        return len(self.frames)

    @property
    def num_arcs(self) -> int:
        return len(self.words)

    @property
    def graph_scores(self) -> np.ndarray:
        return self.lm_scores + self.lexical_scores

    @cached_property
    def arc_offsets(self) -> np.ndarray:
        """[states + 1]: the arcs that leave state s are `arc_offsets[s]:arc_offsets[s + 1]`."""
        return offsets_of(np.bincount(self.sources, minlength=self.num_states))

    @cached_property
    def alignment_offsets(self) -> np.ndarray:
        """[arcs + 1], into `alignment`, if there is one."""
        return offsets_of(self.frames[self.destinations] - self.frames[self.sources])
