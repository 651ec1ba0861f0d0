"""Sums over paths in compiled loops on the host, for tensors from any device.

Both are the forward-backward algorithm of Rabiner (1989), "A tutorial on hidden Markov models and
selected applications in speech recognition".
"""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from asrkit.devices import to_device, to_host
from asrkit.graph.epsilons import remove_epsilons
from asrkit.graph.graph import FINAL, Arrays, Graph
from asrkit.kernels.jit import kernel
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import offsets_of
from asrkit.lattice.posteriors import log_add, sum_paths
from asrkit.search.network import check_searchable


def sum_paths_on_host(
    graphs: Sequence[Graph], scores: Tensor, rewards: Tensor | None
) -> tuple[Tensor, Tensor]:
    """`Engine.sum_paths`."""
    cuts = np.cumsum([graph.num_arcs for graph in graphs])[:-1]
    columns = [np.split(to_host(c.double()), cuts) for c in (scores, rewards) if c is not None]
    weights, totals = zip(*map(sum_paths, graphs, *columns), strict=True)
    device = scores.device
    return to_device(np.concatenate(weights), device), to_device(np.array(totals), device)


def forward_backward_on_host(
    graphs: Sequence[Graph], scores: Tensor, lengths: np.ndarray
) -> tuple[Tensor, Tensor]:
    """`Engine.forward_backward`, with threads across utterances."""
    matrix = np.ascontiguousarray(to_host(scores.detach().float()))
    occupancies, offsets = np.zeros_like(matrix), offsets_of(lengths).tolist()
    free = {}
    for graph in set(graphs):
        check_searchable(graph, matrix.shape[1])
        free[graph] = remove_epsilons(graph).graph

    def total_of(index: int) -> float:
        graph, own = free[graphs[index]], slice(*offsets[index : index + 2])
        forward = np.full((lengths[index] + 1, graph.num_states), -np.inf)
        total = _forward(graph.arrays(), matrix[own], forward)
        if total > -np.inf:
            backward = np.full((2, graph.num_states), -np.inf)
            _backward(graph.arrays(), matrix[own], forward - total, backward, occupancies[own])
        return total

    totals = np.array(list(ordered_map(total_of, range(len(graphs)))), np.float64)
    return to_device(totals, scores.device), to_device(occupancies, scores.device)


@kernel
def _forward(graph: Arrays, scores: np.ndarray, forward: np.ndarray) -> float:
    """Fill `forward` [frames + 1, states] with the sums into each state. Returns the total."""
    forward[0, 0], total = 0.0, -np.inf
    for frame in range(len(scores) + 1):
        for arc in range(len(graph.arcs)):
            source, destination, label = graph.arcs[arc, 0], graph.arcs[arc, 1], graph.arcs[arc, 2]
            path = forward[frame, source] + graph.floats[arc, 3]
            if frame == len(scores):
                total = log_add(total, path) if label == FINAL else total
            elif label != FINAL and path + scores[frame, label - 1] > -np.inf:  # nor NaN
                path += scores[frame, label - 1]
                forward[frame + 1, destination] = log_add(forward[frame + 1, destination], path)
    return total


@kernel
def _backward(
    graph: Arrays,
    scores: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    occupancies: np.ndarray,
) -> None:
    """`forward` is less the total. `backward` [2, states] holds the sums of two frames in turn."""
    later, earlier = backward[0], backward[1]
    for arc in range(len(graph.arcs)):
        if graph.arcs[arc, 2] == FINAL:
            later[graph.arcs[arc, 0]] = log_add(later[graph.arcs[arc, 0]], graph.floats[arc, 3])
    for frame in range(len(scores) - 1, -1, -1):
        for arc in range(len(graph.arcs)):
            source, destination, label = graph.arcs[arc, 0], graph.arcs[arc, 1], graph.arcs[arc, 2]
            if label == FINAL:
                continue
            path = later[destination] + graph.floats[arc, 3] + scores[frame, label - 1]
            if path > -np.inf:
                earlier[source] = log_add(earlier[source], path)
                occupancies[frame, label - 1] += math.exp(forward[frame, source] + path)
        later, earlier = earlier, later
        for state in range(len(earlier)):
            earlier[state] = -np.inf
