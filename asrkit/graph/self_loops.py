"""Adding the self-loops of HMMs last, so that a graph can be determinized while it is small."""

from typing import NamedTuple

import numpy as np

from asrkit.graph.graph import EPSILON, FINAL, Arrays, Graph
from asrkit.hmm.transitions import TransitionModel
from asrkit.kernels.jit import kernel
from asrkit.kernels.ragged import distinct, offsets_of


class _Parts(NamedTuple):
    """The new states. Those of old state s are `offsets[s]:offsets[s + 1]`."""

    offsets: np.ndarray
    loops: np.ndarray  # the transition id of each one's loop, or 0; ascending within an old state
    is_spoke: np.ndarray  # whether it leaves by an epsilon to the first part of its old state


class _Ids(NamedTuple):
    """Indexed by transition id."""

    labels: np.ndarray
    loops: np.ndarray
    staying: np.ndarray
    leaving: np.ndarray


def add_self_loops(
    graph: Graph, transitions: TransitionModel, loop_scale: float, copy_limit: float = np.inf
) -> tuple[Graph, np.ndarray]:
    """Finish a graph whose labels are transition ids: add the loops, and label arcs `pdf + 1`.

    A loop follows the arc that leaves its HMM state, so a graph state is split into one state for
    each loop that enters it. The parts get copies of its arcs or, if it has more than `copy_limit`,
    an epsilon to one part that has them. Also returns the old state of each new one, ascending.
    """
    origins, parts = _split(graph, transitions.loops, copy_limit)
    ids = _Ids(
        np.append(EPSILON, transitions.pdfs[1:] + 1),
        transitions.loops,
        loop_scale * transitions.log_probabilities.astype(np.float64),
        loop_scale * transitions.leaving_scores().astype(np.float64),
    )
    copies = np.where(parts.is_spoke, 1, np.diff(graph.arc_offsets)[origins])
    offsets = offsets_of(copies + (parts.loops > 0))
    arcs, words = np.empty((offsets[-1], 4), np.int32), np.empty(offsets[-1], np.int32)
    result = Arrays(offsets, arcs, arcs.view(np.float32), words)
    _copy_arcs(graph.arrays(), parts, ids, result)
    transition_ids = arcs[:, 2].clip(min=0)
    arcs[:, 2] = np.append(ids.labels, FINAL).astype(np.int32)[arcs[:, 2]]
    return Graph(arcs, words, transition_ids, len(origins) + 1), origins


def _split(graph: Graph, loops: np.ndarray, copy_limit: float) -> tuple[np.ndarray, _Parts]:
    base, inner = len(loops), graph.labels != FINAL
    entries = graph.destinations[inner].astype(np.int64) * base + loops[graph.labels[inner]]
    never_entered = np.bincount(graph.destinations, minlength=graph.num_states)[:-1] == 0
    keys = distinct(entries, np.append(np.flatnonzero(never_entered), 0) * base)
    is_hub = np.bincount(keys // base, minlength=graph.num_states) > 1
    is_hub &= np.diff(graph.arc_offsets) > copy_limit
    origins, loops = np.divmod(distinct(keys, np.flatnonzero(is_hub) * base), base)
    offsets = offsets_of(np.bincount(origins, minlength=graph.num_states))
    return origins, _Parts(offsets, loops, is_hub[origins] & (loops > 0))


@kernel
def _copy_arcs(graph: Arrays, parts: _Parts, ids: _Ids, result: Arrays) -> None:
    """The labels stay transition ids, but are put in the order of their pdfs."""
    for state in range(len(parts.offsets) - 1):
        for part in range(parts.offsets[state], parts.offsets[state + 1]):
            first, stop, loop = result.offsets[part], result.offsets[part + 1], parts.loops[part]
            for arc in range(first, stop):
                if loop and arc == stop - 1:
                    target, label, score, word = part, loop, ids.staying[loop], 0
                elif parts.is_spoke[part]:
                    target, label, score, word = parts.offsets[state], EPSILON, ids.leaving[loop], 0
                else:
                    old = graph.offsets[state] + arc - first
                    target, label = parts.offsets[graph.arcs[old, 1]], graph.arcs[old, 2]
                    score, word = graph.floats[old, 3] + ids.leaving[loop], graph.words[old]
                    while label != FINAL and parts.loops[target] != ids.loops[label]:
                        target += 1
                result.arcs[arc, 0], result.arcs[arc, 1], result.arcs[arc, 2] = part, target, label
                result.floats[arc, 3], result.words[arc] = score, word
            _sort_by_pdf(result, first, stop, ids.labels)


@kernel
def _sort_by_pdf(result: Arrays, first: int, stop: int, labels: np.ndarray) -> None:
    """By insertion, as a state has few arcs. Its final arcs are first already."""
    arcs, words = result.arcs, result.words
    for unsorted in range(first + 1, stop):
        for arc in range(unsorted, first, -1):
            if arcs[arc - 1, 2] <= EPSILON or labels[arcs[arc - 1, 2]] <= labels[arcs[arc, 2]]:
                break
            for column in range(4):
                arcs[arc - 1, column], arcs[arc, column] = arcs[arc, column], arcs[arc - 1, column]
            words[arc - 1], words[arc] = words[arc], words[arc - 1]
