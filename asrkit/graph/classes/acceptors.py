"""Acceptors of words: making them deterministic, and putting one in place of a label."""

import logging
from array import array
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from asrkit.errors import AsrkitError, require
from asrkit.graph.determinization import determinize
from asrkit.graph.graph import EPSILON, FINAL, Arcs, Graph
from asrkit.graph.minimization import minimize
from asrkit.graph.numbering import trimmed
from asrkit.kernels.ragged import gather_rows
from asrkit.lm.grammars.automaton import MAX_GROWTH

logger = logging.getLogger(__name__)

MAX_ARCS = 20_000_000
_MAX_EPSILON_STEPS, _MAX_SUBSETS = 5000, 200_000
_MAX_VISITS = 4 * MAX_GROWTH  # of arcs, in removing epsilons or making subsets
_NEGLIGIBLE = -20.0  # the score of a walk round a cycle of epsilons


def optimized(graph: Graph, source: str) -> Graph:
    """Deterministic and minimal, with each sentence's probability summed over its paths.

    It has no arcs if it accepts nothing. `source` is named in errors.
    """
    graph = trimmed(graph)
    if (graph.labels == EPSILON).any():
        graph = trimmed(_without_epsilons(graph, source))
    if not graph.num_arcs:
        return graph
    labels, numbers = np.unique(graph.labels, return_inverse=True)  # of which FINAL is 0
    states = np.arange(1, len(labels))
    numbered = graph.select()._replace(labels=np.where(numbers, numbers, FINAL), words=0)
    try:
        templates = Graph.build(Arcs(0, 0, FINAL), Arcs(states, 0, labels[1:]))
        graph = determinize(Graph.build(numbered), templates, MAX_GROWTH)
    except AsrkitError:
        graph = _with_even_choices(graph, source)
        logger.warning(
            "%s: its loops are ambiguous, so their weights cannot be kept. All the words that may "
            "come next are taken as equally likely.",
            source,
        )
    graph.words[:] = graph.labels.clip(min=0)
    return minimize(graph)


def substitute(
    graph: Graph, parts: Mapping[int, Graph], symbols: Mapping[int, int], source: str
) -> Graph:
    """Each label of `parts` gives way to its acceptor, entered and left by its symbol or epsilon.

    Arcs with the same destination share one copy.
    """
    is_replaced, first = np.isin(graph.labels, list(parts)), graph.num_states - 1
    result, size = [graph.select(~is_replaced)], graph.num_arcs
    for label in np.unique(graph.labels[is_replaced]).tolist():
        part, symbol = parts[label], symbols.get(label, EPSILON)
        arcs = np.flatnonzero(graph.labels == label)
        returns, copies = np.unique(graph.destinations[arcs], return_inverse=True)
        _check_size(size := size + len(returns) * part.num_arcs, source)
        starts = first + (part.num_states - 1) * np.arange(len(returns))[:, None]
        first, ends = first + len(returns) * (part.num_states - 1), part.labels == FINAL
        result += [
            Arcs(graph.sources[arcs], starts[copies, 0], symbol, graph.scores[arcs]),
            Arcs(
                (starts + part.sources).ravel(),
                np.where(ends, returns[:, None], starts + part.destinations).ravel(),
                np.tile(np.where(ends, symbol, part.labels), len(returns)),
                np.tile(part.scores, len(returns)),
                np.tile(part.words, len(returns)),
            ),
        ]
    return Graph.build(*result)


def _without_epsilons(graph: Graph, source: str) -> Graph:
    """The start, and each state that a word enters, gets the arcs that its epsilons reach."""
    is_empty, size = graph.labels == EPSILON, graph.num_states
    empty, rest = (Graph.build(graph.select(mask)) for mask in (is_empty, ~is_empty))
    offsets = [each.sources.searchsorted(np.arange(size + 1)) for each in (empty, rest)]
    origins = states = np.unique(np.append(0, graph.destinations[graph.labels > EPSILON]))
    scores, parts, count = np.zeros(len(states)), [], 0
    seen = set[int]()
    for _ in range(_MAX_EPSILON_STEPS):
        count += int(np.diff(graph.arc_offsets)[states].sum())
        require(
            count <= min(_MAX_VISITS + 10 * graph.num_arcs, MAX_ARCS),
            f"{source}: its optional parts expand to over {_MAX_VISITS:,} arcs. Have fewer of them "
            "in a row, or repeat with * or +.",
        )
        owners, arcs = gather_rows(offsets[1], states)
        own = {"sources": origins[owners], "scores": scores[owners] + rest.scores[arcs]}
        parts.append(rest.select(arcs)._replace(**own))
        owners, arcs = gather_rows(offsets[0], states)
        keys = origins[owners].astype(np.int64) * size + empty.destinations[arcs]
        keys, places = np.unique(keys, return_inverse=True)
        sums = np.full(len(keys), -np.inf)
        np.logaddexp.at(sums, places, scores[owners] + empty.scores[arcs])
        faint = np.flatnonzero(sums < _NEGLIGIBLE)
        again = faint[np.fromiter(map(seen.__contains__, keys[faint].tolist()), bool)]
        seen.update(keys[faint].tolist())
        (origins, states), scores = np.divmod(np.delete(keys, again), size), np.delete(sums, again)
        if not len(states):
            return Graph.build(*parts)
    raise AsrkitError(
        f"{source}: it can go round without a word, at no cost. Give that loop a word, or a cost."
    )


def _with_even_choices(graph: Graph, source: str) -> Graph:
    """The subset construction without weights, which always ends."""
    offsets, visits, rows = graph.arc_offsets.tolist(), 0, array("i")
    subsets, numbers = [frozenset([0])], {frozenset([0]): 0}
    for number, subset in enumerate(subsets):
        visits += sum(offsets[state + 1] - offsets[state] for state in subset)
        require(
            number < _MAX_SUBSETS and visits <= _MAX_VISITS,
            f"{source}: it is too ambiguous to be made deterministic. Rewrite its repetitions.",
        )
        reached = defaultdict(set)
        for state in subset:
            for destination, label in graph.arcs[offsets[state] : offsets[state + 1], 1:3].tolist():
                reached[label].add(destination)
        for label, states in reached.items():
            if label != FINAL and (key := frozenset(states)) not in numbers:
                numbers[key] = len(subsets)
                subsets.append(key)
            rows.extend((number, numbers.get(frozenset(states), 0), label, len(reached)))
    sources, destinations, labels, choices = np.array(rows).reshape(-1, 4).T
    return Graph.build(Arcs(sources, destinations, labels, -np.log(choices)))


def _check_size(arcs: int, source: str) -> None:
    require(
        arcs <= MAX_ARCS,
        f"{source}: it expands to over {MAX_ARCS:,} arcs. Refer to large classes in fewer places, "
        "or use an n-gram model.",
    )
