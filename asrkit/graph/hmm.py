"""H: from transition ids to phones in context.

Self-loops are added in a step of their own, so that a graph can be determinized while it is small.
"""

import numpy as np

from asrkit.graph.graph import EPSILON, FINAL, Arcs, Graph
from asrkit.hmm.transitions import TransitionModel
from asrkit.ragged import gather_rows, offsets_of


def compose_hmms(
    graph: Graph, windows: np.ndarray, transitions: TransitionModel, scores: np.ndarray
) -> tuple[Graph, np.ndarray]:
    """H ∘ graph without self-loops: each arc is replaced by the HMM of `windows[label]`.

    The labels become transition ids, scored by `scores[id]`. A label whose window is all zeros is
    a disambiguation symbol, and moves up by `transitions.num_ids`. Also returns, for each state of
    the result but the final one, the state of `graph` that it is or follows.
    """
    owners, states = transitions.states_of_windows(windows)
    members, ids = gather_rows(transitions.first_ids, states)
    forward = ~transitions.is_loop[ids]
    templates = offsets_of(np.bincount(owners[members[forward]], minlength=len(windows)))
    sizes = np.bincount(owners, minlength=len(windows))[np.maximum(graph.labels, 0)]
    arcs = np.flatnonzero(sizes)
    num_inner = sizes[arcs] - 1
    # HMM state s > 0 of an arc becomes graph state `bases + s`.
    bases = graph.num_states - 2 + offsets_of(num_inner)

    copies, positions = gather_rows(templates, graph.labels[arcs])
    ids, originals = ids[forward][positions], arcs[copies]
    enters = transitions.hmm_states[ids] == 0
    expanded = Arcs(
        np.where(enters, graph.sources[originals], bases[copies] + transitions.hmm_states[ids]),
        np.where(
            transitions.is_exit[ids],
            graph.destinations[originals],
            bases[copies] + transitions.destinations[ids],
        ),
        ids,
        scores[ids] + np.where(enters, graph.scores[originals], 0),
        np.where(enters, graph.words[originals], 0),
    )
    labels = graph.labels[sizes == 0]
    others = graph.select(sizes == 0)._replace(labels=labels + (labels > 0) * transitions.num_ids)
    origins = np.concatenate(
        [np.arange(graph.num_states - 1), np.repeat(graph.sources[arcs], num_inner)]
    )
    return Graph.build(expanded, others), origins


def add_self_loops(
    graph: Graph, transitions: TransitionModel, loop_scale: float, copy_limit: float = np.inf
) -> tuple[Graph, np.ndarray]:
    """Finish a graph whose labels are transition ids: add the loops, and label arcs `pdf + 1`.

    A loop follows the arc that leaves its HMM state, so a graph state is split into one state for
    each loop that enters it. The parts get copies of its arcs or, if it has more than `copy_limit`,
    an epsilon to one part that has them. Also returns the old state of each new one, ascending.
    """
    base, is_final = transitions.num_ids + 1, graph.labels == FINAL
    ids = np.maximum(graph.labels, 0)
    entries = graph.destinations.astype(np.int64) * base + transitions.loops[ids]
    never_entered = np.bincount(graph.destinations, minlength=graph.num_states)[:-1] == 0
    starts = np.append(np.flatnonzero(never_entered), 0)
    keys = np.union1d(entries[~is_final], starts * base)
    parts = np.bincount(keys // base, minlength=graph.num_states)
    is_hub = (parts > 1) & (np.diff(graph.arc_offsets) > copy_limit)
    keys = np.union1d(keys, np.flatnonzero(is_hub) * base)
    origins, loops = np.divmod(keys, base)
    leaving = loop_scale * transitions.leaving_scores()[loops]

    redirected = is_hub[origins] & (loops > 0)
    spokes, owners, looping = (np.flatnonzero(mask) for mask in (redirected, ~redirected, loops))
    copies, arcs = gather_rows(graph.arc_offsets, origins[owners])
    labels = np.where(ids > 0, transitions.pdfs[ids] + 1, graph.labels)
    loops = loops[looping]
    result = Graph.build(
        Arcs(
            owners[copies],
            np.searchsorted(keys, entries)[arcs],
            labels[arcs],
            graph.scores[arcs] + leaving[owners[copies]],
            graph.words[arcs],
            ids[arcs],
        ),
        Arcs(spokes, np.searchsorted(keys, origins[spokes] * base), EPSILON, leaving[spokes]),
        Arcs(
            looping,
            looping,
            transitions.pdfs[loops] + 1,
            loop_scale * transitions.log_probabilities[loops],
            transition_ids=loops,
        ),
    )
    return result, origins
