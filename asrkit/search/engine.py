"""The interface that every search engine has."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

from asrkit.graph.graph import Graph
from asrkit.lattice.lattice import Lattice, Path
from asrkit.seam import Scores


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


class Engine(Protocol):
    """Both methods yield one result for each utterance of `scores`, in order."""

    def align(
        self, graphs: Sequence[Graph], scores: Scores, options: AlignOptions
    ) -> Iterator[Path | None]:
        """The best path through each utterance's own graph, or None if none was found."""

    def decode(
        self, graph: Graph, scores: Scores, options: DecodeOptions
    ) -> Iterator[Lattice | None]:
        """Each utterance's lattice, or None if the graph has no path as long as the utterance."""
