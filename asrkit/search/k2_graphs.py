"""Graphs on a device, in the form that k2 searches."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from asrkit.devices import to_device
from asrkit.graph.epsilons import Phrases, remove_epsilons
from asrkit.graph.graph import FINAL, Graph
from asrkit.graph.k2_fsa import Fsa
from asrkit.installation import load_k2
from asrkit.ragged import ranges
from asrkit.search.network import check_searchable


class SearchGraph(NamedTuple):
    """An epsilon-free graph, and an FsaVec of it whose arcs have `arc_ids`, `num_words` and
    `is_twin`. That is None if no path can end."""

    graph: Graph
    phrases: Phrases
    fsas: Fsa
    num_pdfs: int  # that it was checked against
    device: torch.device

    @classmethod
    def build(cls, graph: Graph, num_pdfs: int, device: torch.device) -> "SearchGraph":
        check_searchable(graph, num_pdfs)
        free, phrases = remove_epsilons(graph)
        fsas = upload([free], device) if can_end(free) else None
        if fsas is not None:
            words = phrases.spell_out(free.words)[0] * (free.words != 0)
            fsas.num_words = to_device(words.astype(np.int32), device)
            fsas.is_twin = to_device(_later_twins(free), device)
        # A copy, since an entry of a weak dictionary that held its own key would never be dropped.
        return cls(replace(free), phrases, fsas, num_pdfs, device)


def upload(graphs: list[Graph], device: torch.device) -> Fsa:
    """An FsaVec whose `arc_ids` count within each graph.

    Give the device of a tensor: to k2 a bare "cuda" need not mean the current GPU.
    """
    k2 = load_k2()
    fsas = k2.create_fsa_vec([k2.Fsa(torch.tensor(graph.arcs)) for graph in graphs])
    counts = np.array([graph.num_arcs for graph in graphs])
    fsas.arc_ids = torch.from_numpy(ranges(np.zeros_like(counts), counts).astype(np.int32))
    return fsas.to(device)


def can_end(graph: Graph) -> bool:
    return bool((graph.labels == FINAL).any())


def _later_twins(graph: Graph) -> np.ndarray:
    """1 for an arc that differs from an earlier one only in its word.

    Equally likely homophones tie exactly, and the native engine takes the first.
    """
    twins = np.ones(graph.num_arcs, np.int32)
    twins[np.unique(graph.arcs.view("V16")[:, 0], return_index=True)[1]] = 0
    return twins
