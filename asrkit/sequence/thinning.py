"""Leaving a lattice about one alignment for each of its word sequences.

A search keeps every alignment within its beam, and the reference has only one. Against all of them
a criterion would mostly learn where states begin, and not which words were said. Determinizing
would be exact, but makes lattices larger, and this makes them several times smaller.
"""

from typing import NamedTuple

import numpy as np

from asrkit.graph.graph import EPSILON, Arrays, Graph
from asrkit.kernels.jit import kernel
from asrkit.lattice.lattice import Lattice

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # of the hash of a word sequence


def thin_alignments(lattice: Lattice, acoustic_scale: float, reference: np.ndarray) -> Lattice:
    """The lattice with only the best of the arcs by which the same words reach a state.

    So do the arcs that agree with the `reference` alignment.
    """
    graph = lattice.graph
    scores = graph.scores + acoustic_scale * lattice.acoustic_scores.astype(np.float64)
    said = reference[lattice.frames[graph.sources].clip(max=len(reference) - 1)]
    is_kept, is_live = np.zeros(graph.num_arcs, bool), np.zeros(graph.num_states, bool)
    _find_leaders(graph.arrays(), scores, _Walk.over(graph), is_kept)
    _keep_reference(graph.arcs, graph.transition_ids == said, np.zeros_like(is_live), is_kept)
    _drop_dead_ends(graph.arcs, is_kept, is_live)
    arcs = graph.arcs[is_kept]
    arcs[:, :2] = (np.cumsum(is_live) - 1)[arcs[:, :2]]
    thinned = Graph(arcs, graph.words[is_kept], graph.transition_ids[is_kept], int(is_live.sum()))
    frames = lattice.frames[is_live]
    return Lattice(thinned, lattice.acoustic_scores[is_kept], frames, lattice.complete)


class _Walk(NamedTuple):
    """The arcs into a state that have led so far are a linked list."""

    best: np.ndarray  # [states], the score of the best path to each
    histories: np.ndarray  # [states], the hash of that path's words
    heads: np.ndarray  # [states]
    links: np.ndarray  # [arcs]
    keys: np.ndarray  # [arcs], the hash of the words of the best path that ends in each

    @classmethod
    def over(cls, graph: Graph) -> "_Walk":
        states, arcs = graph.num_states, graph.num_arcs
        of_states = np.full(states, -np.inf), np.zeros(states, np.uint64), np.full(states, -1)
        return cls(*of_states, np.empty(arcs, np.int64), np.empty(arcs, np.uint64))


@kernel
def _find_leaders(graph: Arrays, scores: np.ndarray, walk: _Walk, leads: np.ndarray) -> None:
    """Overwrites each arc's score with that of the best path up to its end."""
    best, histories, heads, links, keys = walk
    best[0] = 0.0
    for arc in range(len(scores)):
        source, destination, word = graph.arcs[arc, 0], graph.arcs[arc, 1], graph.words[arc]
        scores[arc] += best[source]
        keys[arc] = histories[source]
        if word:
            keys[arc] = (keys[arc] ^ (keys[arc] >> np.uint64(29)) ^ np.uint64(word)) * _MULTIPLIER
        rival = heads[destination]
        while rival >= 0 and not (leads[rival] and keys[rival] == keys[arc]):
            rival = links[rival]
        if rival >= 0:
            if scores[rival] >= scores[arc]:
                continue
            leads[rival] = False
        leads[arc], links[arc], heads[destination] = True, heads[destination], arc
        if scores[arc] > best[destination]:
            best[destination], histories[destination] = scores[arc], keys[arc]


@kernel
def _keep_reference(
    arcs: np.ndarray, agrees: np.ndarray, is_entered: np.ndarray, is_kept: np.ndarray
) -> None:
    """The arcs that agree with it, and the epsilons after them."""
    is_entered[0] = True
    for arc in range(len(arcs)):
        if agrees[arc] or (arcs[arc, 2] <= EPSILON and is_entered[arcs[arc, 0]]):
            is_kept[arc] = is_entered[arcs[arc, 1]] = True


@kernel
def _drop_dead_ends(arcs: np.ndarray, is_kept: np.ndarray, is_live: np.ndarray) -> None:
    is_live[-1] = True
    for arc in range(len(arcs) - 1, -1, -1):
        is_kept[arc] &= is_live[arcs[arc, 1]]
        is_live[arcs[arc, 0]] |= is_kept[arc]
