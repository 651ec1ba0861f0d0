"""A graph laid out for the native search."""

from typing import NamedTuple

import numpy as np

from asrkit.errors import AsrkitError
from asrkit.graph.epsilons import MAX_EPSILON_DEPTH
from asrkit.graph.graph import EPSILON, FINAL, Graph
from asrkit.kernels.jit import brief_kernel
from asrkit.search.dead_ends import find_dead_ends

# Indices are unsigned, which spares the compiled code a test for negative ones at every access.
STATE = np.dtype([("epsilons", "u4"), ("emitting", "u4"), ("end", "u4"), ("depth", "u4")])
ARC = np.dtype([("destination", "u4"), ("column", "u4"), ("score", "f4")])


class NativeGraph(NamedTuple):
    """Arcs keep their numbers in the graph.

    A state's epsilon arcs are `epsilons:emitting`, and those that take a frame `emitting:end`. Its
    `depth` is the length of the longest epsilon path into it. An arc reads its acoustic score from
    `column`, an index into `pdfs`.
    """

    states: np.ndarray
    arcs: np.ndarray
    final_arcs: np.ndarray  # for each state, its arc to the final state, or -1
    pdfs: np.ndarray  # those that the graph uses, ascending
    words: np.ndarray  # of each arc
    is_dead_end: np.ndarray  # of each state; none is, unless the layout is `for_decoding`


def lay_out(graph: Graph, num_pdfs: int) -> NativeGraph:
    network = NativeGraph(
        np.zeros(graph.num_states, STATE),
        np.empty(graph.num_arcs, ARC),
        np.full(graph.num_states, -1, np.int32),
        np.empty(num_pdfs, np.int64),
        np.ascontiguousarray(graph.words, np.int32),
        np.zeros(graph.num_states, bool),
    )
    check_searchable(graph, num_pdfs)
    used = _fill(graph.arcs, graph.arcs.view(np.float32), network, np.zeros(num_pdfs + 1, np.int64))
    if not _measure_depths(network):
        raise AsrkitError(
            "the graph has a cycle of arcs that take no frame, or a chain of more than "
            f"{MAX_EPSILON_DEPTH}. Remove its epsilons."
        )
    return network._replace(pdfs=network.pdfs[:used])


def for_decoding(graph: Graph, num_pdfs: int) -> NativeGraph:
    return lay_out(graph, num_pdfs)._replace(is_dead_end=find_dead_ends(graph))


def check_searchable(graph: Graph, num_pdfs: int) -> None:
    """Either engine would read other memory for a state or a label that is out of range."""
    if not _is_well_formed(graph.arcs, graph.arcs.view(np.float32), graph.num_states, num_pdfs):
        raise AsrkitError(
            "the graph is damaged, or was built for a model with more pdfs. Build it again."
        )


@brief_kernel
def _is_well_formed(arcs: np.ndarray, floats: np.ndarray, num_states: int, num_pdfs: int) -> bool:
    """Nothing checks bounds after this: arcs are in range, and in the order that `Graph` has."""
    last_source, last_label = 0, FINAL
    for arc in range(len(arcs)):
        source, destination, label = arcs[arc, 0], arcs[arc, 1], arcs[arc, 2]
        in_order = source > last_source or (source == last_source and label >= last_label)
        in_range = source < num_states and 0 <= destination < num_states
        if not (in_order and in_range and FINAL <= label <= num_pdfs and floats[arc, 3] < np.inf):
            return False
        last_source, last_label = source, min(label, 1)
    return num_states > 0


@brief_kernel
def _fill(arcs: np.ndarray, floats: np.ndarray, network: NativeGraph, columns: np.ndarray) -> int:
    for arc in range(len(arcs)):
        columns[max(arcs[arc, 2], 0)] = 1
    used = 0
    for label in range(1, len(columns)):
        if columns[label]:
            network.pdfs[used], columns[label] = label - 1, used
            used += 1
    for arc in range(len(arcs)):
        source, label = arcs[arc, 0], arcs[arc, 2]
        state, step = network.states[source], network.arcs[arc]
        step.destination, step.score = arcs[arc, 1], floats[arc, 3]
        step.column = columns[max(label, 0)]
        if state.end == 0:
            state.epsilons = state.emitting = arc
        if label == FINAL:
            best = network.final_arcs[source]
            if best < 0 or step.score > floats[best, 3]:
                network.final_arcs[source] = arc
            state.epsilons = arc + 1
        if label <= EPSILON:
            state.emitting = arc + 1
        state.end = arc + 1
    return used


@brief_kernel
def _measure_depths(network: NativeGraph) -> bool:
    for _ in range(MAX_EPSILON_DEPTH):
        settled = True
        for state in network.states:
            for arc in range(state.epsilons, state.emitting):
                target = network.states[network.arcs[arc].destination]
                if target.depth <= state.depth:
                    target.depth, settled = state.depth + 1, False
        if settled:
            return True
    return False
