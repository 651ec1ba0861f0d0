"""Which states a graph keeps, and the order in which they lie in memory."""

import numpy as np

from asrkit.graph.graph import FINAL, Graph
from asrkit.kernels.jit import kernel
from asrkit.kernels.ragged import offsets_of, ranges


def renumber(graph: Graph, stand_ins: np.ndarray | None = None) -> Graph:
    """The part that the start reaches, with each chain of states beside its siblings.

    A search meets those states together. An arc into state s goes to `stand_ins[s]` instead.
    """
    final = graph.num_states - 1
    destinations = graph.destinations if stand_ins is None else stand_ins[graph.destinations]
    order = reached_states(graph.arc_offsets, destinations, 0)
    order = order[order != final]
    numbers = np.full(graph.num_states, len(order), np.int32)
    numbers[order] = np.arange(len(order))
    starts = graph.arc_offsets[order]
    kept = ranges(starts, graph.arc_offsets[order + 1] - starts)
    arcs = graph.arcs.take(kept, axis=0)
    arcs[:, 0], arcs[:, 1] = numbers[arcs[:, 0]], numbers[destinations[kept]]
    return Graph(arcs, graph.words[kept], graph.transition_ids[kept], len(order) + 1)


def trimmed(graph: Graph) -> Graph:
    """With only the arcs that lie on a path. States keep their numbers."""
    useful = on_paths(graph.sources, graph.destinations, 0, graph.num_states - 1)
    if not useful.any():
        return Graph.empty()
    return graph if useful.all() else Graph.build(graph.select(useful))


def on_paths(sources: np.ndarray, destinations: np.ndarray, start: int, final: int) -> np.ndarray:
    """bool [arcs]: those that lie on some path from `start` to `final`, the highest state."""

    def reached(tails: np.ndarray, heads: np.ndarray, origin: int) -> np.ndarray:
        offsets = offsets_of(np.bincount(tails, minlength=final + 1))
        mask = np.zeros(final + 1, bool)
        mask[reached_states(offsets, heads[np.argsort(tails, kind="stable")], origin)] = True
        return mask

    from_start = reached(sources, destinations, start)
    return from_start[sources] & reached(destinations, sources, final)[destinations]


def is_loop(graph: Graph) -> bool:
    """Whether every word can still come after a sentence could have ended."""

    def reached(origins: np.ndarray) -> np.ndarray:
        """bool [arcs]. The walk starts at one more state, with an arc to each origin."""
        offsets = np.append(graph.arc_offsets, graph.num_arcs + len(origins))
        states = reached_states(offsets, np.append(graph.destinations, origins), graph.num_states)
        return np.isin(graph.sources, states)

    ends = reached(graph.destinations[graph.words > 0]) & (graph.labels == FINAL)
    return bool(np.isin(graph.words, np.append(0, graph.words[reached(graph.sources[ends])])).all())


def reached_states(offsets: np.ndarray, destinations: np.ndarray, origin: int) -> np.ndarray:
    """Depth first, but a state's successors and their chains all come before what lies beyond."""
    order, stack = np.empty((2, len(offsets)), np.int32)
    seen = np.zeros(len(offsets), bool)
    order[0], stack[0], seen[origin] = origin, origin, True
    return order[: _walk(offsets, np.ascontiguousarray(destinations, np.int32), order, stack, seen)]


@kernel
def _walk(
    offsets: np.ndarray,
    destinations: np.ndarray,
    order: np.ndarray,
    stack: np.ndarray,
    seen: np.ndarray,
) -> int:
    count = depth = 1
    while depth:
        depth -= 1
        fork = stack[depth]
        for arc in range(offsets[fork], offsets[fork + 1]):
            state = destinations[arc]
            while not seen[state]:
                seen[state], order[count] = True, state
                count += 1
                if offsets[state + 1] - offsets[state] == 1:
                    state = destinations[offsets[state]]
                else:
                    stack[depth] = state
                    depth += 1
    return count
