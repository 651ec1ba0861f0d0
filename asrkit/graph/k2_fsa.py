"""Graphs to and from `k2.Fsa`, without loss."""

from typing import Any

import numpy as np
import torch

from asrkit.devices import to_host
from asrkit.errors import require
from asrkit.graph.epsilons import Phrases, unfold_phrases
from asrkit.graph.graph import EPSILON, FINAL, Arcs, Graph
from asrkit.installation import load_k2

Fsa = Any  # k2 is an extra, so its types cannot be named


def to_k2(graph: Graph) -> Fsa:
    """An Fsa on the CPU, with words as `aux_labels`, and `transition_ids`. Epsilons stay."""
    require((graph.labels == FINAL).any(), "this graph has no final state, so it accepts nothing.")
    graph = _without_final_words(graph)
    words = np.where(graph.labels == FINAL, FINAL, graph.words).astype(np.int32)
    fsa = load_k2().Fsa(torch.tensor(graph.arcs), torch.from_numpy(words))
    fsa.transition_ids = torch.tensor(graph.transition_ids)
    return fsa


def from_k2(fsa: Fsa) -> Graph:
    """From one Fsa on any device. An acceptor's words are its labels.

    With ragged `aux_labels`, an arc of several words becomes a chain of arcs.
    """
    k2 = load_k2()
    require(isinstance(fsa, k2.Fsa), f"expected a k2.Fsa, but got {type(fsa).__name__}.")
    if len(fsa.shape) == 3:
        require(fsa.shape[0] == 1, f"this FsaVec holds {fsa.shape[0]} graphs. Pass just one.")
        fsa = fsa[0]
    sources, destinations, labels = to_host(fsa.arcs.values()[:, :3]).T
    require((labels == FINAL).any(), "this Fsa has no arc to a final state, so it accepts nothing.")
    ids = (
        _transition_ids(fsa.transition_ids) * (labels > 0) if hasattr(fsa, "transition_ids") else 0
    )
    words, phrases = _words(getattr(fsa, "aux_labels", fsa.labels))
    scores = to_host(fsa.scores.detach())
    graph = Graph.build(Arcs(sources, destinations, labels, scores, words, ids))
    return _without_final_words(unfold_phrases(graph, phrases)[0] if phrases.runs else graph)


def _without_final_words(graph: Graph) -> Graph:
    """Move a final arc's word to an epsilon. Plain `aux_labels` and the native search lose it."""
    moved = (graph.labels == FINAL) & (graph.words != 0)
    if not moved.any():
        return graph
    # They already lead to the old final state, which now becomes an inner one.
    arcs = graph.select()._replace(labels=np.where(moved, EPSILON, graph.labels))
    return Graph.build(arcs, Arcs(graph.num_states - 1, 0, FINAL))


def _transition_ids(attribute: Any) -> np.ndarray:
    """k2's algorithms leave ragged attributes, with an entry for each arc that was merged."""
    ids, phrases = _words(attribute)
    require(not phrases.runs, "an arc of this Fsa has several transition_ids, but takes one frame.")
    return ids


def _words(aux_labels: Any) -> tuple[np.ndarray, Phrases]:
    phrases = Phrases()
    if isinstance(aux_labels, torch.Tensor):
        return to_host(aux_labels).clip(min=0), phrases
    ragged = aux_labels.remove_values_leq(0)
    offsets, values = to_host(ragged.shape.row_splits(1)), to_host(ragged.values)
    words = np.zeros(len(offsets) - 1, np.int32)
    for position in range(int(np.diff(offsets).max())):
        arcs = np.flatnonzero(np.diff(offsets) > position)
        words[arcs] = phrases.join(words[arcs], values[offsets[arcs] + position])
    return words, phrases
