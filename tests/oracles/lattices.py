"""Random lattices that are small enough to list every path of."""

import numpy as np

from asrkit.graph.graph import FINAL, Arcs, Graph
from asrkit.lattice.lattice import Lattice


def random_lattice(random, frames=4, level=-20.0):
    """Two states at each frame, joined by an epsilon, with arcs to both of the next frame's."""
    rows = [(2 * frame, 2 * frame + 1, 0) for frame in range(frames + 1)]
    for state in range(2 * frames):
        rows += [(state, state // 2 * 2 + step, random.integers(1, 4)) for step in (2, 3)]
    rows += [(2 * frames, 0, FINAL), (2 * frames + 1, 0, FINAL)]
    sources, destinations, labels = np.array(rows).T
    words = random.integers(3, size=len(rows)) * (labels != FINAL)
    ids = np.arange(1, len(rows) + 1) * (labels > 0)
    scores = random.uniform(-3, 0, len(rows))
    graph = Graph.build(Arcs(sources, destinations, labels, scores, words, ids))
    acoustic = random.normal(level, 5, len(rows)).astype(np.float32) * (graph.labels > 0)
    times = np.minimum(np.arange(graph.num_states, dtype=np.int32) // 2, frames)
    return Lattice(graph, acoustic, times, complete=True)


def path_scores(lattice, paths, acoustic_scale, word_penalty=0.0):
    graph = lattice.graph
    scores = graph.scores + acoustic_scale * lattice.acoustic_scores.astype(float)
    scores -= word_penalty * (graph.words > 0)
    return np.array([scores[arcs].sum() for arcs in paths])
