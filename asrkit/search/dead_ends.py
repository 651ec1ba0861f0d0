"""Dead ends: the states of a decoding graph in which a path can only wait, and then end.

A word's last phone has a copy for the end of the sentence. Training gives that copy whatever
follows the last word, so it may fit a pause better than silence does, and gain on every other
path for as long as the pause lasts. Were the beam measured from there, the search would be left in
that one state for the rest of the utterance. So it is measured from the best path that can go on.
"""

import numpy as np

from asrkit.graph.graph import Graph
from asrkit.kernels.jit import kernel

_MOST_ARCS = 8  # to the end, besides self-loops: enough for any phone


def find_dead_ends(graph: Graph) -> np.ndarray:
    """bool [states]. The graph must have been checked."""
    goes_on = np.ones(graph.num_states, bool)
    for _ in range(_MOST_ARCS + 1):
        further, goes_on = goes_on, np.zeros_like(goes_on)
        _mark_sources(graph.arcs, further, goes_on)
    return ~goes_on


@kernel
def _mark_sources(arcs: np.ndarray, destinations: np.ndarray, sources: np.ndarray) -> None:
    for arc in range(len(arcs)):
        source, destination = arcs[arc, 0], arcs[arc, 1]
        sources[source] |= destinations[destination] and source != destination
