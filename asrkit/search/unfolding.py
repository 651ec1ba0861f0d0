"""Results that were found in an epsilon-free graph, with each word on an arc of its own again."""

import numpy as np

from asrkit.graph.epsilons import EpsilonFree, Phrases, unfold_phrases
from asrkit.lattice.lattice import FramePath, Lattice


def unfolded_path(
    source: EpsilonFree, arcs: np.ndarray, acoustic: float, transition_scores: np.ndarray | None
) -> FramePath:
    """The path along those arcs. Its graph score includes any `transition_scores`."""
    path = FramePath.along(source.graph, arcs, acoustic)
    if transition_scores is not None:
        added = transition_scores[path.alignment].sum(dtype=np.float64)
        path = path._replace(graph_score=path.graph_score + float(added))
    if not source.phrases.runs:
        return path
    counts, words = source.phrases.spell_out(path.words)
    return path._replace(words=words, word_frames=path.word_frames.repeat(counts))


def unfolded_lattice(lattice: Lattice, phrases: Phrases) -> Lattice:
    if not (lattice.graph.words < 0).any():
        return lattice
    graph, old_arcs, old_states = unfold_phrases(lattice.graph, phrases)
    acoustic = lattice.acoustic_scores[old_arcs] * (old_arcs >= 0)
    return Lattice(graph, acoustic, lattice.frames[old_states], lattice.complete)
