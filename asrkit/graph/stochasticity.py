"""How far a graph is from having each state's arcs sum to one."""

from typing import NamedTuple

import numpy as np

from asrkit.graph.graph import Graph


class Stochasticity(NamedTuple):
    """The least and the greatest log total that leaves a state; (0, 0) in a stochastic graph."""

    lowest: float
    highest: float

    def is_no_worse_than(self, other: "Stochasticity", tolerance: float = 0.01) -> bool:
        """The tolerance allows for the rounding of weights in determinizing and minimizing."""
        return (
            self.lowest >= min(other.lowest, 0) - tolerance
            and self.highest <= max(other.highest, 0) + tolerance
        )


def stochasticity(graph: Graph) -> Stochasticity:
    starts = np.unique(graph.arc_offsets[graph.arc_offsets < graph.num_arcs])
    totals = np.logaddexp.reduceat(graph.scores.astype(np.float64), starts)
    return Stochasticity(float(totals.min()), float(totals.max()))
