"""From what survived on the device to a lattice or a path, on the host."""

from typing import NamedTuple

import numpy as np

from asrkit.graph.graph import FINAL, Graph
from asrkit.kernels.jit import brief_kernel, kernel
from asrkit.lattice.lattice import FramePath, Lattice
from asrkit.search.tensor.beam_search import LINK, Survivors
from asrkit.search.tensor.graphs import DeviceGraphs
from asrkit.search.unfolding import unfolded_lattice, unfolded_path


class Searched(NamedTuple):
    """An utterance whose search is over."""

    graphs: DeviceGraphs
    number: int  # of its graph among those
    survivors: Survivors
    frames: int

    def lattice(self, lattice_beam: float, tokens: int) -> Lattice | None:
        """If no token is in a final state, they all count as final. None if there is no token.

        A frame had fewer than that many `tokens`.
        """
        if not len(self.survivors.states):
            return None
        final_arcs, final_scores = self._finals()
        complete = bool(final_scores.max() > -np.inf)
        totals = self.survivors.scores + (final_scores if complete else 0)
        slacks = np.full((2, tokens), np.inf, np.float32)
        slacks[0, : len(totals)] = totals.max() - totals
        ends = np.flatnonzero(slacks[0] <= lattice_beam)
        ends = ends[np.argsort(self.survivors.states[ends])]
        links = self._links()
        links = links[_prune(links, slacks, np.float32(lattice_beam)) :]
        ending = final_arcs[ends] if complete else None
        return self._assemble(links, self.survivors.states[ends], ending)

    def best_path(self, transition_scores: np.ndarray | None) -> FramePath | None:
        """The best path that ends in the final state, if there is one."""
        final_arcs, final_scores = self._finals()
        totals = self.survivors.scores + final_scores
        if totals.max(initial=-np.inf) == -np.inf:
            return None
        last, taken = int(totals.argmax()), np.empty(self.frames, LINK)
        _trace_back(self._links(), last, taken)
        arcs = np.append(taken["arc"] - self.graphs.arc_offsets[self.number], final_arcs[last])
        acoustic = float(taken["acoustic"].sum(dtype=np.float64))
        return unfolded_path(self.graphs.on_host[self.number], arcs, acoustic, transition_scores)

    def _links(self) -> np.ndarray:
        # numpy joins plain integers many times as fast as records.
        chunks = [chunk.view(np.int32) for chunk in self.survivors.chunks]
        return np.concatenate([np.zeros(0, np.int32), *chunks]).view(LINK)

    def _finals(self) -> tuple[np.ndarray, np.ndarray]:
        states = self.survivors.states + self.graphs.state_offsets[self.number]
        return self.graphs.final_arcs[states], self.graphs.final_scores[states]

    def _assemble(
        self, links: np.ndarray, end_states: np.ndarray, final_arcs: np.ndarray | None
    ) -> Lattice:
        """States are sorted by frame and graph state, so the device's order leaves no trace."""
        source, phrases = self.graphs.on_host[self.number]
        order = np.argsort((links["frame"].astype(np.int64) << 32) + links["arc"])
        times = links["frame"][order].astype(np.int64)
        taken = links["arc"][order] - self.graphs.arc_offsets[self.number]
        if final_arcs is not None:
            taken = np.append(taken, final_arcs)
        count, size = len(links), len(links) + len(end_states)
        arcs, acoustic = np.zeros((size, 4), np.int32), np.zeros(size, np.float32)
        words, ids = np.zeros((2, size), np.int32)
        arcs[: len(taken)], acoustic[:count] = source.arcs.take(taken, 0), links["acoustic"][order]
        words[: len(taken)], ids[:count] = source.words[taken], source.transition_ids[taken[:count]]

        leaving = np.append(
            (times << 32) + arcs[:count, 0], end_states + np.int64(self.frames << 32)
        )
        is_new = np.diff(leaving, prepend=-1) > 0
        tokens = leaving[is_new]
        arcs[:count, 1] = tokens.searchsorted((times + 1 << 32) + arcs[:count, 1])
        arcs[count:, 1], arcs[count:, 2] = len(tokens), FINAL
        arcs[:, 0] = is_new.cumsum() - 1
        frames = np.append(tokens >> 32, self.frames).astype(np.int32)
        graph = Graph(arcs, words, ids, len(tokens) + 1)
        return unfolded_lattice(Lattice(graph, acoustic, frames, final_arcs is not None), phrases)


@kernel
def _prune(links: np.ndarray, slacks: np.ndarray, lattice_beam: np.float32) -> int:
    """Move the links within the beam of the best path to the end, and return where they start.

    `slacks` [2, tokens] has those of the last tokens, and then infinities.
    """
    later, earlier, kept, index = slacks[0], slacks[1], len(links), len(links) - 1
    while index >= 0:
        frame = links[index].frame
        while index >= 0 and links[index].frame == frame:
            link = links[index]
            slack = later[link.target] + link.slack
            if slack <= lattice_beam:
                earlier[link.source] = min(earlier[link.source], slack)
                kept -= 1
                links[kept] = link
            index -= 1
        later, earlier = earlier, later
        for token in range(len(earlier)):
            earlier[token] = np.inf
    return kept


@brief_kernel
def _trace_back(links: np.ndarray, token: int, taken: np.ndarray) -> None:
    """Fill `taken` [frames] with the best path to a token. Of equals, the first arc is taken."""
    index = len(links) - 1
    for frame in range(len(taken) - 1, -1, -1):
        best = -1
        while index >= 0 and links[index].frame == frame:
            link = links[index]
            if (
                link.target == token
                and link.slack == 0
                and (best < 0 or link.arc < links[best].arc)
            ):
                best = index
            index -= 1
        taken[frame], token = links[best], links[best].source
