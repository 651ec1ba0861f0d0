"""The interface that every search engine has."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from asrkit.graph.graph import Graph
from asrkit.lattice.lattice import FramePath, Lattice
from asrkit.seam import Posteriors, Scores

RETRY_FACTOR = 3


class AlignOptions(NamedTuple):
    """Beams are in the units of graph scores, after the acoustic scores are scaled."""

    acoustic_scale: float = 0.1
    beam: float = 10.0
    retry_beam: float = 40.0  # for an utterance that does not reach the end of its graph


class DecodeOptions(NamedTuple):
    acoustic_scale: float = 0.1
    beam: float = 13.0
    lattice_beam: float = 6.0  # the lattice keeps every arc on a path this near the best
    max_active: int = 7000  # states that go on to the next frame

    def widened(self) -> "DecodeOptions":
        """For a second try at an utterance that did not reach the end of the graph."""
        return self._replace(
            beam=RETRY_FACTOR * self.beam, max_active=RETRY_FACTOR * self.max_active
        )


class Engine(Protocol):
    """Iterators yield one result for each utterance of `scores`, in order."""

    def align(
        self,
        graphs: Sequence[Graph],
        scores: Scores,
        options: AlignOptions,
        transition_scores: np.ndarray | None = None,
    ) -> Iterator[FramePath | None]:
        """The best path through each utterance's own graph, or None if none was found.

        `transition_scores` [transition ids] are added to the arcs' own. So the graphs can stay
        the same from one realignment to the next, and on a device they are uploaded only once.
        """

    def decode(
        self, graph: Graph, scores: Scores, options: DecodeOptions
    ) -> Iterator[Lattice | None]:
        """Each utterance's lattice. One that misses the graph's end is retried with wider beams.

        If it still does, its lattice is marked incomplete. It is None only if no path survived.
        """

    def posteriors(self, graph: Graph, scores: Scores, options: DecodeOptions) -> Posteriors:
        """Forward-backward over those lattices, on the device of the scores."""

    def sum_paths(
        self, graphs: Sequence[Graph], scores: Tensor, rewards: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """`lattice.posteriors.sum_paths` of several lattices' graphs, whose arcs lie end to end.

        Returns the derivatives [arcs] and the totals [graphs], in float64 on the scores' device.
        """

    def forward_backward(
        self, graphs: Sequence[Graph], scores: Tensor, lengths: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        """Sums over every path of each utterance's graph, which may have cycles. Nothing is pruned.

        `scores` are [frames, pdfs], already scaled, with the utterances end to end. Returns the
        log totals, float64 [utterances], and their derivatives by the scores, which are the pdfs'
        occupancies, float32 [frames, pdfs]. With no path, those are -inf and zeros.
        """


def better_try(first: Lattice | None, second: Lattice | None) -> Lattice | None:
    """The lattice to keep after a retry. Wider beams that end nowhere only make a larger one."""
    return second if first is None or (second is not None and second.complete) else first
