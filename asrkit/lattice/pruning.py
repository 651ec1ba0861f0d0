"""Pruning a word lattice by the best path through each arc (Sixtus and Ortmanns, 1999)."""

import numpy as np

from asrkit.kernels.jit import kernel
from asrkit.lattice.best_path import Weighting
from asrkit.lattice.expansion import Expansion
from asrkit.lattice.word_lattice import WordLattice
from asrkit.lattice.word_paths import arc_losses


def prune(lattice: WordLattice, weighting: Weighting, beam: float) -> WordLattice:
    """Keep the arcs of the paths that score within `beam`, 0 or more, of the best."""
    losses, behind = arc_losses(lattice, weighting), np.full(lattice.num_states, np.inf)
    _least_losses(lattice.sources, lattice.destinations, losses, behind)
    # These are the very sums that the kernel took, so rounding leaves no dead ends.
    arcs, states = np.flatnonzero(behind[lattice.sources] + losses <= beam), behind <= beam
    numbers = np.cumsum(states, dtype=np.int32) - 1
    ends = numbers[lattice.sources[arcs]], numbers[lattice.destinations[arcs]]
    return Expansion(*ends, arcs, np.flatnonzero(states)).apply(lattice)


@kernel
def _least_losses(
    sources: np.ndarray, destinations: np.ndarray, losses: np.ndarray, behind: np.ndarray
) -> None:
    """Fill `behind` with how far the best path through each state is behind the best of all."""
    behind[0] = 0.0
    for arc in range(len(sources)):
        state = destinations[arc]
        behind[state] = min(behind[state], behind[sources[arc]] + losses[arc])
