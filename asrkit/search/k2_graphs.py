"""Graphs on a device, in the form that k2 searches."""

from typing import NamedTuple

import numpy as np
import torch

from asrkit.devices import to_device
from asrkit.graph.epsilons import EpsilonFree
from asrkit.graph.graph import FINAL
from asrkit.graph.k2_fsa import Fsa
from asrkit.installation import load_k2
from asrkit.kernels.ragged import places_of


class K2Graphs(NamedTuple):
    """Epsilon-free graphs. k2 gets only those in which a path can end.

    Their FsaVec has `transition_ids`, and `arc_ids` that count within each graph.
    """

    on_host: list[EpsilonFree]
    arcs: np.ndarray  # [graphs], how many each has in `fsas`
    fsas: Fsa  # None if that would be empty

    @classmethod
    def upload(cls, prepared: list[EpsilonFree], device: torch.device) -> "K2Graphs":
        """Give the device of a tensor: to k2 a bare "cuda" need not mean the current GPU."""
        arcs = np.array([graph.num_arcs * (graph.labels == FINAL).any() for graph, _ in prepared])
        graphs, k2 = [prepared[index].graph for index in np.flatnonzero(arcs)], load_k2()
        if not graphs:
            return cls(prepared, arcs, None)
        fsas = k2.create_fsa_vec([k2.Fsa(torch.tensor(graph.arcs)) for graph in graphs])
        fsas.arc_ids = torch.from_numpy(places_of(arcs).astype(np.int32))
        fsas.transition_ids = torch.from_numpy(np.concatenate([g.transition_ids for g in graphs]))
        return cls(prepared, arcs, fsas.to(device))

    def select(self, numbers: np.ndarray, transition_scores: np.ndarray | None = None) -> Fsa:
        """An FsaVec of those graphs, with any `TransitionModel.scores` added on the device."""
        places, device = np.cumsum(self.arcs > 0, dtype=np.int32)[numbers] - 1, self.fsas.device
        fsas = load_k2().index_fsa(self.fsas, to_device(places, device))
        if transition_scores is not None:
            added = to_device(transition_scores.astype(np.float32), device)
            fsas.scores = fsas.scores + added.index_select(0, fsas.transition_ids)
        return fsas


def arc_owners(fsas: Fsa) -> torch.Tensor:
    """int64 [arcs], which graph of an FsaVec each belongs to."""
    return fsas.arcs.row_ids(1)[fsas.arcs.row_ids(2).long()].long()
