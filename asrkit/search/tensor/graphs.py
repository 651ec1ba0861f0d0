"""Epsilon-free graphs on a device, end to end."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_device
from asrkit.graph.epsilons import EpsilonFree
from asrkit.graph.graph import FINAL, Arcs, Graph
from asrkit.kernels.ragged import offsets_of
from asrkit.search.dead_ends import find_dead_ends


class ArcTable(NamedTuple):
    """What a search reads: int32 columns, and float32 scores.

    A state's arcs that take a frame are the `degrees` from its `first_arcs` on. Arcs are numbered
    across all graphs, and `destinations` within each.
    """

    first_arcs: Tensor  # [states]
    degrees: Tensor  # [states]
    is_dead_end: Tensor  # bool [states]; none is, unless the graph is for decoding
    destinations: Tensor  # [arcs + 1]; the last is padding, and impossible
    pdfs: Tensor
    scores: Tensor


class DeviceGraphs(NamedTuple):
    table: ArcTable
    transition_ids: Tensor  # [arcs + 1]
    on_host: list[EpsilonFree]
    state_offsets: np.ndarray  # [graphs + 1]
    arc_offsets: np.ndarray
    final_arcs: np.ndarray  # [states], the best of each within its graph, or -1
    final_scores: np.ndarray  # [states], or -inf
    max_degree: int

    @classmethod
    def upload(cls, prepared: list[EpsilonFree], device: torch.device) -> "DeviceGraphs":
        graphs = [each.graph for each in prepared]
        state_offsets = offsets_of(np.array([graph.num_states for graph in graphs]))
        arc_counts = np.array([graph.num_arcs for graph in graphs])
        arc_offsets = offsets_of(arc_counts)
        padding = Graph.build(Arcs(0, 0, 1, -np.inf))
        arcs = np.concatenate([graph.arcs for graph in (*graphs, padding)])
        ids = np.concatenate([graph.transition_ids for graph in (*graphs, padding)])
        labels, scores = arcs[:, 2], arcs.view(np.float32)[:, 3]
        sources = arcs[:-1, 0] + np.repeat(state_offsets[:-1], arc_counts)
        ends = np.bincount(sources, minlength=state_offsets[-1]).cumsum()
        degrees = np.bincount(sources[labels[:-1] != FINAL], minlength=state_offsets[-1])

        finals = np.flatnonzero(labels[:-1] == FINAL)
        finals = finals[np.argsort(-scores[finals], kind="stable")]
        states, best = np.unique(sources[finals], return_index=True)
        final_arcs = np.full(len(ends), -1)
        final_arcs[states] = finals[best]
        final_scores = scores[final_arcs]
        final_arcs[states] -= arc_offsets[state_offsets.searchsorted(states, "right") - 1]

        def column(values: np.ndarray, dtype: type = np.int32) -> Tensor:
            return to_device(np.ascontiguousarray(values, dtype), device)

        table = ArcTable(
            first_arcs=column(ends - degrees),
            degrees=column(degrees),
            is_dead_end=column(np.zeros(len(ends)), bool),
            destinations=column(arcs[:, 1]),
            pdfs=column((labels - 1).clip(min=0)),
            scores=column(scores, np.float32),
        )
        return cls(
            table=table,
            transition_ids=column(ids),
            on_host=prepared,
            state_offsets=state_offsets,
            arc_offsets=arc_offsets,
            final_arcs=final_arcs,
            final_scores=final_scores,
            max_degree=int(degrees.max()),
        )

    @classmethod
    def for_decoding(cls, prepared: list[EpsilonFree], device: torch.device) -> "DeviceGraphs":
        graphs = cls.upload(prepared, device)
        marks = np.concatenate([find_dead_ends(each.graph) for each in prepared])
        return graphs._replace(table=graphs.table._replace(is_dead_end=to_device(marks, device)))

    def with_transitions(self, scores: np.ndarray) -> "DeviceGraphs":
        """With `TransitionModel.scores` added on the device. The host's copies stay as they are."""
        added = to_device(scores.astype(np.float32), self.transition_ids.device)
        total = self.table.scores + added.index_select(0, self.transition_ids)
        return self._replace(table=self.table._replace(scores=total))
