"""The one graph type: a weighted transducer with its arcs in k2's layout."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from asrkit.kernels.ragged import offsets_of

EPSILON = 0
FINAL = -1


class Arcs(NamedTuple):
    """Arcs by column, to build a graph from. A scalar stands for a constant column.

    An arc labelled `FINAL` makes its source final; its destination is ignored.
    """

    sources: np.ndarray | int
    destinations: np.ndarray | int
    labels: np.ndarray | int
    scores: np.ndarray | float = 0.0
    words: np.ndarray | int = 0
    transition_ids: np.ndarray | int = 0


class Arrays(NamedTuple):
    """A graph as kernels take it."""

    offsets: np.ndarray
    arcs: np.ndarray
    floats: np.ndarray  # the same memory as `arcs`
    words: np.ndarray


@dataclass(frozen=True, eq=False)
class Graph:
    """State 0 is the start. The last state is the only final one, entered by `FINAL` arcs.

    Scores are natural-log probabilities, so higher is better. Labels are words in G, phones in L,
    and `pdf + 1` in a graph that is ready for search.

    Attributes:
        arcs: int32 [arcs, 4] of source, destination, label and the bits of a float32 score,
            sorted by source. A state's final arcs come first, and then its epsilons.
        words: int32 [arcs], the output labels; 0 is none.
        transition_ids: int32 [arcs]; 0 where an arc takes no frame, and in graphs without HMMs.
    """

    arcs: np.ndarray
    words: np.ndarray
    transition_ids: np.ndarray
    num_states: int

    @classmethod
    def build(cls, *parts: Arcs) -> "Graph":
        """Sort arcs by source, then label, and add a final state after every state they name."""
        columns = zip(*(np.broadcast_arrays(*map(np.atleast_1d, p)) for p in parts), strict=True)
        sources, destinations, labels, scores, words, transition_ids = map(np.concatenate, columns)
        inner = destinations[labels != FINAL]
        final_state = int(max(sources.max(initial=0), inner.max(initial=0))) + 1
        arcs = np.empty((len(sources), 4), np.int32)
        arcs[:, 0] = sources
        arcs[:, 1] = np.where(labels == FINAL, final_state, destinations)
        arcs[:, 2] = labels
        arcs.view(np.float32)[:, 3] = scores
        keys = (sources.astype(np.int64) << 32) + labels.astype(int)
        words, transition_ids = words.astype(np.int32), transition_ids.astype(np.int32)
        if (keys[:-1] > keys[1:]).any():
            order = np.argsort(keys, kind="stable")
            arcs, words, transition_ids = (x.take(order, 0) for x in (arcs, words, transition_ids))
        return cls(arcs, words, transition_ids, final_state + 1)

    @classmethod
    def empty(cls) -> "Graph":
        """The graph with no path."""
        return cls(np.zeros((0, 4), np.int32), np.zeros(0, np.int32), np.zeros(0, np.int32), 2)

    @property
    def num_arcs(self) -> int:
        return len(self.arcs)

    @property
    def sources(self) -> np.ndarray:
        return self.arcs[:, 0]

    @property
    def destinations(self) -> np.ndarray:
        return self.arcs[:, 1]

    @property
    def labels(self) -> np.ndarray:
        return self.arcs[:, 2]

    @property
    def scores(self) -> np.ndarray:
        return self.arcs.view(np.float32)[:, 3]

    @cached_property
    def arc_offsets(self) -> np.ndarray:
        """[states + 1]: the arcs that leave state s are `arc_offsets[s]:arc_offsets[s + 1]`."""
        return offsets_of(np.bincount(self.sources, minlength=self.num_states))

    def arrays(self) -> Arrays:
        return Arrays(self.arc_offsets, self.arcs, self.arcs.view(np.float32), self.words)

    def select(self, arcs: np.ndarray | slice = slice(None)) -> Arcs:
        """The columns of some arcs, chosen by index or mask, to edit and build a graph from."""
        columns = self.sources, self.destinations, self.labels, self.scores
        return Arcs(*(column[arcs] for column in (*columns, self.words, self.transition_ids)))

    def with_scores(self, scores: np.ndarray) -> "Graph":
        """A copy with these scores [arcs]."""
        arcs = self.arcs.copy()
        arcs.view(np.float32)[:, 3] = scores
        return replace(self, arcs=arcs)
