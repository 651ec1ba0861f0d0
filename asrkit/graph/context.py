"""C: from phones in context to phones.

Riley, Pereira and Mohri, "Transducer composition for context-dependent network expansion", 1997.
"""

import numpy as np

from asrkit.graph.graph import FINAL, Arcs, Graph
from asrkit.kernels.ragged import distinct, gather_rows, offsets_of


def compose_context(
    graph: Graph, num_phones: int, width: int, centre: int
) -> tuple[Graph, np.ndarray]:
    """C ∘ graph, for a graph without epsilons. Phones come late by the width of the right context.

    Labels from `num_phones` up are disambiguation symbols. Returns the graph, and for each of
    its labels a context window [labels, width]: all zeros for label 0 and for the symbols, which
    now come first.
    """
    # Label 1 is one more symbol, for the arcs at the start that only read ahead.
    first = 2 + max(int(graph.labels.max()) + 1 - num_phones, 0)
    relabelled = np.concatenate([first + np.arange(num_phones), np.arange(2, first), [FINAL]])
    arcs, end = graph.select()._replace(labels=relabelled[graph.labels]), graph.num_states - 1
    if delay := width - 1 - centre:
        # Phone 0, the utterance's edge, is read until the last phone has been in the centre.
        padding = end + np.arange(delay)
        graph = Graph.build(
            arcs._replace(labels=np.where(graph.labels == FINAL, first, arcs.labels)),
            Arcs(padding, padding + 1, np.where(padding == padding[-1], FINAL, first)),
        )
    else:
        graph = Graph.build(arcs)
    windows = np.arange(num_phones)[:, None]
    for _ in range(width - 1):
        graph, windows = _widen(graph, windows, first)
    windows = np.vstack([np.zeros((first, width), np.int64), windows])
    reads_ahead = (graph.labels >= first) & (windows[:, centre] == 0)[graph.labels]
    graph.labels[reads_ahead] = 1
    return graph, windows * (windows[:, centre, None] > 0)


def _widen(graph: Graph, windows: np.ndarray, first: int) -> tuple[Graph, np.ndarray]:
    """Put one earlier phone in each window, by splitting states by the window that came last.

    Label `first + i` stands for `windows[i]`, and window 0 is all zeros.
    """
    base = len(windows)
    keys = _arrivals(graph, base, first)
    origins, previous = np.divmod(keys, base)
    sources, arcs = gather_rows(graph.arc_offsets, origins)
    old, previous = graph.select(arcs), previous[sources]
    labels = graph.labels[arcs]
    is_window = labels >= first
    latest = np.where(is_window, labels - first, previous)
    destinations = np.searchsorted(keys, graph.destinations[arcs].astype(np.int64) * base + latest)
    pairs = (windows[:, 0][previous] * base + latest)[is_window]
    pairs, numbers = np.unique(np.append(0, pairs), return_inverse=True)
    labels[is_window] = first + numbers[1:]
    widened = Graph.build(Arcs(sources, destinations, labels, old.scores, old.words))
    return widened, np.column_stack([pairs // base, windows[pairs % base]])


def _arrivals(graph: Graph, base: int, first: int) -> np.ndarray:
    """Sorted `state * base + window`, for each window that may be the last before each state."""
    bases, is_window = graph.destinations.astype(np.int64) * base, graph.labels >= first
    keys = fresh = distinct(np.append(0, bases[is_window] + (graph.labels[is_window] - first)))
    symbols = np.flatnonzero(~is_window & (graph.labels != FINAL))
    offsets = offsets_of(np.bincount(graph.sources[symbols], minlength=graph.num_states))
    while len(fresh):
        owners, positions = gather_rows(offsets, fresh // base)
        passed = distinct(bases[symbols[positions]] + fresh[owners] % base)
        places = np.searchsorted(keys, passed)
        is_fresh = keys.take(places, mode="clip") != passed
        fresh = passed[is_fresh]
        keys = np.insert(keys, places[is_fresh], fresh)
    return keys
