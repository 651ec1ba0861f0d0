"""The search of one utterance, fed with scores a block of frames at a time."""

import numpy as np

from asrkit.graph.graph import FINAL, Graph
from asrkit.kernels.jit import kernel
from asrkit.lattice.lattice import FramePath, Lattice
from asrkit.seam import OnDemand
from asrkit.search.network import NativeGraph
from asrkit.search.on_the_fly import Composition, Models, add_end_differences
from asrkit.search.token_passing import Acoustics, Beams, advance, begin
from asrkit.search.trellis import Trellis, prune, trace_back


class BeamSearch:
    """When its memory fills up that is pruned, and only then grown. `lattice` ends the search.

    `trellis` may be one that an earlier search has finished with.
    """

    def __init__(
        self,
        graph: Graph,
        network: NativeGraph,
        beams: Beams,
        trellis: Trellis,
        difference: Models | None = None,
    ) -> None:
        self._graph, self._network, self._beams, self._trellis = graph, network, beams, trellis
        self._lm = difference and Composition.start(difference, len(trellis.tokens))
        while not begin(network, self._trellis, beams, self._lm):
            self._grow()

    def advance(self, scores: np.ndarray) -> None:
        """Take log-likelihoods [frames, network.pdfs]."""
        self._take(Acoustics.of(scores), len(scores))

    def advance_on_demand(self, scores: OnDemand, frames: int) -> None:
        self._take(Acoustics.of(scores), frames)

    def best_path(self) -> FramePath | None:
        """The best path that ends in the final state, if there is one."""
        arcs = np.empty(self._trellis.cursor.item()[1] + 1, np.int64)
        start, acoustic_score = trace_back(self._network, self._trellis, arcs)
        return (
            FramePath.along(self._graph, arcs[start:], acoustic_score)
            if start < len(arcs)
            else None
        )

    def lattice(self) -> Lattice | None:
        """If no token is in a final state, they all count as final. None if there is no token."""
        final_scores = self._final_scores()
        if not len(final_scores):
            return None
        complete = bool(final_scores.max() > -np.inf)
        final_scores = final_scores if complete else np.zeros_like(final_scores)
        totals = self._trellis.tokens["score"][self._frontier] + final_scores
        slack = totals.max() - totals
        survivors = self._prune(slack)
        ends = slack <= self._beams.lattice_beam
        end_tokens = self._frontier.start + np.flatnonzero(ends[survivors])
        links = self._trellis.links[: self._trellis.cursor.item()[2]]
        return _assemble(self._graph, links, end_tokens, final_scores[ends], complete)

    @property
    def _frontier(self) -> slice:
        return slice(*self._trellis.cursor.item()[:2])

    def _take(self, acoustics: Acoustics, frames: int, start: int = 0) -> None:
        pruned_at = -1
        while start < frames:
            search = self._network, self._trellis, self._beams, self._lm
            stop = advance(*search, acoustics, start, frames)
            if stop < frames:
                self._prune(np.zeros(len(self._trellis.tokens[self._frontier]), np.float32))
                is_crowded = 2 * self._trellis.cursor.item()[2] > len(self._trellis.links)
                if stop == pruned_at or is_crowded:
                    self._grow()
                pruned_at = stop
            start = stop

    def _final_scores(self) -> np.ndarray:
        arcs = self._network.final_arcs[self._trellis.tokens["state"][self._frontier]]
        scores = np.full(len(arcs), -np.inf, np.float32)
        scores[arcs >= 0] = self._graph.scores[arcs[arcs >= 0]]
        if self._lm is not None:
            add_end_differences(self._lm.models, self._lm.histories[self._frontier], scores)
        return scores

    def _prune(self, frontier_slack: np.ndarray) -> np.ndarray:
        """Returns which of the latest tokens are left."""
        before, survivors = self._frontier, np.empty(len(frontier_slack), bool)
        prune(self._trellis, frontier_slack, self._beams.lattice_beam, survivors)
        if self._lm is not None:
            self._lm.histories[self._frontier] = self._lm.histories[before][survivors]
        return survivors

    def _grow(self) -> None:
        self._trellis = self._trellis.doubled()
        if self._lm is not None:
            histories = np.resize(self._lm.histories, len(self._trellis.tokens))
            self._lm = self._lm._replace(histories=histories)


def _assemble(
    graph: Graph, links: np.ndarray, ends: np.ndarray, final_scores: np.ndarray, complete: bool
) -> Lattice:
    """Turn pruned links into a lattice whose states are in topological order."""
    num_tokens = int(links["destination"].max(initial=0)) + 1
    numbers, frames = np.zeros(num_tokens, np.int32), np.zeros(num_tokens + 1, np.int32)
    _number_tokens(links, graph.arcs, numbers, frames)
    frames[-1] = frames.max()
    sources = numbers[np.append(links["source"], ends)]
    taken = links["arc"].astype(np.int64)
    labels = np.append(graph.labels[taken], np.full(len(ends), FINAL, np.int32))
    # By source; within one, final arcs, then epsilons, then the rest.
    order = np.argsort(4 * sources.astype(np.int64) + np.sign(labels), kind="stable")

    def column(of_links: np.ndarray, of_ends: np.ndarray | int) -> np.ndarray:
        rest = np.broadcast_to(of_ends, len(ends)).astype(of_links.dtype)
        return np.concatenate([of_links, rest])[order]

    arcs = np.empty((len(order), 4), np.int32)
    arcs[:, 0], arcs[:, 1] = sources[order], column(numbers[links["destination"]], num_tokens)
    arcs[:, 2] = labels[order]
    arcs.view(np.float32)[:, 3] = column(links["graph"], final_scores)
    attributes = column(graph.words[taken], 0), column(graph.transition_ids[taken], 0)
    lattice_graph = Graph(arcs, *attributes, num_tokens + 1)
    return Lattice(lattice_graph, column(links["acoustic"], 0), frames, complete)


@kernel
def _number_tokens(
    links: np.ndarray, arcs: np.ndarray, numbers: np.ndarray, frames: np.ndarray
) -> None:
    """Order tokens by the last link into each, which comes before every link out of it."""
    number = len(numbers)
    for index in range(len(links) - 1, -1, -1):
        if numbers[links[index].destination] == 0:
            number -= 1
            numbers[links[index].destination] = number
    for link in links:
        frames[numbers[link.destination]] = frames[numbers[link.source]] + (arcs[link.arc, 2] > 0)
