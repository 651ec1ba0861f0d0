"""A search that is asked for its best path while frames still arrive."""

import math
from typing import NamedTuple

import numpy as np

from asrkit.devices import to_host
from asrkit.lattice.lattice import FramePath
from asrkit.seam import Scores
from asrkit.search.beam_search import BeamSearch
from asrkit.search.token_passing import Acoustics
from asrkit.search.trellis import Trellis, trace_from

_COUNTED_FRAMES = 4  # between two counts of the tokens
_NARROWING, _NARROWEST = np.float32(0.8), 1.0  # of the lattice beam


class Leader(NamedTuple):
    """The best path so far, which may stop anywhere in the graph."""

    path: FramePath
    ending_cost: float  # how far behind it the best path that could end here is; may be infinite


class LiveSearch(BeamSearch):
    """Looking at the leader changes nothing, so the lattice is that of a batch search."""

    _leader: Leader | None = None  # until more frames are taken

    @property
    def trellis(self) -> Trellis:
        """Its memory as it has grown, for the next search to take over."""
        return self._trellis

    def advance_within(self, scores: Scores, frames: range, most_tokens: float = math.inf) -> int:
        """Take those frames until about that many tokens are made. Returns how many it took.

        Tokens measure the time that a search takes, and are the same on every run.
        """
        span, pdfs = slice(frames.start, frames.stop), self._network.pdfs
        if (source := scores.on_demand(span, len(pdfs))) is not None:
            acoustics = Acoustics.of(source)
        else:
            block = scores.block(span, None if len(pdfs) == scores.num_pdfs else pdfs)
            acoustics = Acoustics.of(to_host(block))
        taken = tokens = 0
        self._leader = None
        while taken < len(frames) and tokens < most_tokens:
            start, taken = taken, min(taken + _COUNTED_FRAMES, len(frames))
            self._take(acoustics, taken, start)
            tokens += (taken - start) * (self._frontier.stop - self._frontier.start)
        return taken

    def leader(self) -> Leader | None:
        """None if no path through the graph is as long as the frames."""
        scores = self._trellis.tokens["score"][self._frontier]
        if self._leader or not len(scores):
            return self._leader
        best, arcs = int(scores.argmax()), np.empty(self._frontier.stop, np.int64)
        start, acoustic_score = trace_from(self._trellis, self._frontier.start + best, arcs)
        cost = float(scores[best]) - float((scores + self._final_scores()).max())
        self._leader = Leader(FramePath.along(self._graph, arcs[start:], acoustic_score), cost)
        return self._leader

    def narrow(self, most_links: int) -> None:
        """Before `lattice`: tighten its beam until it is about that small, and so quick to use."""
        while self._links > most_links and self._beams.lattice_beam > _NARROWEST:
            scores, endings = self._trellis.tokens["score"][self._frontier], self._final_scores()
            totals = scores + endings if np.isfinite(endings).any() else scores
            self._prune(totals.max(initial=-np.inf) - totals)
            if self._links > most_links:
                narrower = _NARROWING * self._beams.lattice_beam
                self._beams = self._beams._replace(lattice_beam=narrower)

    @property
    def _links(self) -> int:
        return int(self._trellis.cursor["links"][0])
