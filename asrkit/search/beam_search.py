"""The search of one utterance, fed with scores a block of frames at a time."""

import numpy as np

from asrkit.graph.graph import FINAL, Graph
from asrkit.jit import kernel
from asrkit.lattice.lattice import Lattice, Path
from asrkit.search import token_passing
from asrkit.search.network import Network
from asrkit.search.token_passing import CURSOR, HISTOGRAM_BINS, LINK, TOKEN, Beams, Trellis


class BeamSearch:
    """Owns the memory of the compiled loops. When that fills up it is pruned, and only then grown.

    `lattice` ends the search.
    """

    def __init__(self, graph: Graph, network: Network, beams: Beams, capacity: int) -> None:
        self._graph, self._network, self._beams = graph, network, beams
        self._trellis = Trellis(
            np.zeros(1, CURSOR),
            np.empty(capacity + 1, TOKEN),
            np.empty(capacity, LINK),
            np.zeros(graph.num_states, np.uint32),
            np.empty(graph.num_states, np.uint32),
            np.empty(HISTOGRAM_BINS, np.int64),
        )
        while not token_passing.begin(network, self._trellis, beams):
            self._grow()

    def advance(self, scores: np.ndarray) -> None:
        """Take float32 log-likelihoods [frames, network.pdfs]."""
        while len(scores):
            taken = token_passing.advance(self._network, self._trellis, self._beams, scores)
            scores = scores[taken:]
            if len(scores):
                self._prune(np.zeros(len(self._frontier()), np.float32))
                if taken == 0 or 2 * self._trellis.cursor["links"][0] > len(self._trellis.links):
                    self._grow()

    def best_path(self) -> Path | None:
        """The best path that ends in the final state, if there is one."""
        arcs = np.empty(len(self._trellis.tokens), np.int64)
        start, acoustic_score = token_passing.trace_back(self._network, self._trellis, arcs)
        return Path.along(self._graph, arcs[start:], acoustic_score) if start < len(arcs) else None

    def lattice(self) -> Lattice | None:
        """If no token is in a final state, they all count as final. None if there is no token."""
        final_arcs, totals = self._endings()
        if not len(totals):
            return None
        complete = bool(totals.max() > -np.inf)
        final_scores = self._graph.scores[final_arcs] if complete else np.zeros_like(totals)
        totals = totals if complete else self._frontier()["score"].copy()
        slack = totals.max() - totals
        ends = np.flatnonzero(slack <= self._beams.lattice_beam)
        states = self._frontier()["state"][ends]
        links = self._prune(slack)
        cursor = self._trellis.cursor[0]
        survivors = self._frontier()["state"]
        end_tokens = cursor["frontier"] + np.flatnonzero(np.isin(survivors, states))
        return _assemble(self._graph, links, end_tokens, final_scores[ends], complete)

    def _frontier(self) -> np.ndarray:
        frontier, tokens, _ = self._trellis.cursor.item()
        return self._trellis.tokens[frontier:tokens]

    def _endings(self) -> tuple[np.ndarray, np.ndarray]:
        """For each token of the frontier, its arc to the final state and its score with that."""
        frontier = self._frontier()
        arcs = self._network.final_arcs[frontier["state"]]
        totals = np.full(len(frontier), -np.inf, np.float32)
        totals[arcs >= 0] = frontier["score"][arcs >= 0] + self._graph.scores[arcs[arcs >= 0]]
        return arcs, totals

    def _prune(self, frontier_slack: np.ndarray) -> np.ndarray:
        frontier, tokens, _ = self._trellis.cursor.item()
        slack = np.full(tokens, np.inf, np.float32)
        slack[frontier:] = frontier_slack
        numbers = np.empty(tokens, np.uint32)
        token_passing.prune(self._trellis, slack, self._beams.lattice_beam, numbers)
        return self._trellis.links[: self._trellis.cursor["links"][0]]

    def _grow(self) -> None:
        old, (_, num_tokens, num_links) = self._trellis, self._trellis.cursor.item()
        tokens, links = np.empty(2 * len(old.links) + 1, TOKEN), np.empty(2 * len(old.links), LINK)
        tokens[:num_tokens], links[:num_links] = old.tokens[:num_tokens], old.links[:num_links]
        self._trellis = old._replace(tokens=tokens, links=links)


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
    arcs.view(np.float32)[:, 3] = column(graph.scores[taken], final_scores)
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
