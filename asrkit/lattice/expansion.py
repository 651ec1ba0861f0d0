"""Lattices that are made from another by copying its states and arcs, any number of times.

While one is being built, a copy of a state is a *node* and a copy of an arc is a *link*.
"""

from typing import NamedTuple

import numpy as np

from asrkit.kernels.jit import kernel
from asrkit.lattice.indexing import group_by
from asrkit.lattice.word_lattice import WordLattice

LINK = np.dtype([("source", "i4"), ("destination", "i4"), ("arc", "i4")])


class Expansion(NamedTuple):
    """States and arcs in the order that a `WordLattice` has them."""

    sources: np.ndarray
    destinations: np.ndarray
    arcs: np.ndarray  # the original of each arc
    states: np.ndarray  # the original of each state

    @classmethod
    def of_links(
        cls, links: np.ndarray, node_states: np.ndarray, num_states: int
    ) -> tuple["Expansion", np.ndarray]:
        """Also returns the link of each arc.

        Every link must lie on a path from node 0 to a copy of the last state. Those copies merge.
        """
        is_used = np.zeros(len(node_states), bool)
        is_used[links["source"]] = True
        nodes = np.flatnonzero(is_used)
        nodes = nodes[group_by(node_states[nodes], num_states)[1]]
        numbers = np.full(len(node_states), len(nodes), np.int32)
        numbers[nodes] = np.arange(len(nodes))
        sources = numbers[links["source"]]
        order = group_by(sources, len(nodes))[1]
        states = np.append(node_states[nodes], num_states - 1)
        destinations = numbers[links["destination"][order]]
        return cls(sources[order], destinations, links["arc"][order], states), order

    def apply(self, lattice: WordLattice) -> WordLattice:
        arcs, alignment = self.arcs, lattice.alignment
        if len(alignment):
            offsets = lattice.alignment_offsets
            alignment = np.empty((offsets[arcs + 1] - offsets[arcs]).sum(), np.int32)
            _copy_rows(lattice.alignment, offsets, arcs, alignment)
        return WordLattice(
            self.sources,
            self.destinations,
            lattice.words[arcs],
            lattice.pronunciations[arcs],
            lattice.word_frames[arcs],
            lattice.acoustic_scores[arcs],
            lattice.lexical_scores[arcs],
            lattice.lm_scores[arcs],
            alignment,
            lattice.frames[self.states],
            lattice.complete,
        )


@kernel
def _copy_rows(values: np.ndarray, offsets: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    size = 0
    for row in rows:
        for index in range(offsets[row], offsets[row + 1]):
            out[size] = values[index]
            size += 1
