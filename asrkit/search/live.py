"""A search that is asked for its best path while frames still arrive."""

from typing import NamedTuple

import numpy as np

from asrkit.jit import kernel
from asrkit.lattice.lattice import Path
from asrkit.search.beam_search import BeamSearch
from asrkit.search.trellis import Trellis


class Leader(NamedTuple):
    """The best path so far, which may stop anywhere in the graph."""

    path: Path
    ending_cost: float  # how far behind it the best path that could end here is; may be infinite


class LiveSearch(BeamSearch):
    """Looking at the leader changes nothing, so the lattice is that of a batch search."""

    @property
    def pdfs(self) -> np.ndarray:
        return self._network.pdfs

    @property
    def trellis(self) -> Trellis:
        """Its memory as it has grown, for the next search to take over."""
        return self._trellis

    def leader(self) -> Leader | None:
        """None if no path through the graph is as long as the frames."""
        scores = self._trellis.tokens["score"][self._frontier]
        if not len(scores):
            return None
        best, arcs = int(scores.argmax()), np.empty(self._frontier.stop, np.int64)
        start, acoustic_score = _trace_from(self._trellis, self._frontier.start + best, arcs)
        cost = float(scores[best]) - float((scores + self._final_scores()).max())
        return Leader(Path.along(self._graph, arcs[start:], acoustic_score), cost)


@kernel
def _trace_from(trellis: Trellis, token: int, arcs: np.ndarray) -> tuple[int, float]:
    """Fill the end of `arcs` with the best path to a token. Gives its start and acoustic score."""
    current, start, acoustic = np.uint32(token), len(arcs), 0.0
    for index in range(np.int64(trellis.cursor[0].links) - 1, -1, -1):
        link = trellis.links[index]
        if link.destination == current and link.score == trellis.tokens[current].score:
            start, current, acoustic = start - 1, link.source, acoustic + link.acoustic
            arcs[start] = link.arc
    return start, acoustic
