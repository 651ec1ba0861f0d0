"""H: from transition ids to phones in context. Self-loops are added in a step of their own.

Povey et al., "The Kaldi speech recognition toolkit", 2011.
"""

import numpy as np

from asrkit.graph.graph import Arcs, Graph
from asrkit.hmm.transitions import TransitionModel
from asrkit.kernels.ragged import gather_rows, offsets_of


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
    is_inner = ~transitions.is_entry[transitions.first_ids[states]]
    # An HMM's entries are all the arc's source. Its other states are new, and numbered from 0.
    firsts = offsets_of(np.bincount(owners, minlength=len(windows)))[owners]
    inner_before = offsets_of(is_inner)
    own_states = members[forward]
    ids, firsts = ids[forward], firsts[own_states]
    sources = inner_before[own_states] - inner_before[firsts]
    destinations = inner_before[firsts + transitions.destinations[ids]] - inner_before[firsts]
    arcs = np.flatnonzero(sizes)
    num_inner = np.bincount(owners[is_inner], minlength=len(windows))[graph.labels[arcs]]
    bases = graph.num_states - 1 + offsets_of(num_inner)

    copies, positions = gather_rows(templates, graph.labels[arcs])
    ids, originals = ids[positions], arcs[copies]
    enters = transitions.is_entry[ids]
    expanded = Arcs(
        np.where(enters, graph.sources[originals], bases[copies] + sources[positions]),
        np.where(
            transitions.is_exit[ids],
            graph.destinations[originals],
            bases[copies] + destinations[positions],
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
