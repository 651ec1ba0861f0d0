"""Sums over the paths of many lattices at once, a level of states at a time.

A state's level is the length of the longest path into it, so the arcs into one level depend only
on earlier ones. The sums are those of `lattice/posteriors.py`.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_device
from asrkit.graph.graph import Graph
from asrkit.kernels.jit import kernel
from asrkit.kernels.ragged import offsets_of, rows_of
from asrkit.search.host_sums import sum_paths_on_host
from asrkit.search.tensor.forward_backward import log_sums

# A level takes about 40 launches, in which time one core sums about this many arcs.
_LEAST_ARCS_A_LEVEL = 8000


class _Ends(NamedTuple):
    """One end of all arcs and of all graphs. States are numbered by level."""

    of_arcs: Tensor
    of_graphs: Tensor
    arcs_by_level: np.ndarray  # how many have this end in each


def sum_paths(
    graphs: Sequence[Graph], scores: Tensor, rewards: Tensor | None
) -> tuple[Tensor, Tensor]:
    """`Engine.sum_paths`. Narrow lattices would be all launches, so they stay on the host."""
    if scores.is_cpu or len(scores) < _LEAST_ARCS_A_LEVEL * (levels := _levels(graphs)).max():
        return sum_paths_on_host(graphs, scores, rewards)
    device, scores = scores.device, scores.double()
    arc_counts = np.array([graph.num_arcs for graph in graphs])
    state_offsets = offsets_of(np.array([graph.num_states for graph in graphs]))
    numbers, sizes = np.argsort(np.argsort(levels, kind="stable")), np.bincount(levels)

    def ends(column: int, of_graphs: np.ndarray) -> _Ends:
        states = np.concatenate([graph.arcs[:, column] for graph in graphs])
        states = states + np.repeat(state_offsets[:-1], arc_counts)
        counts = np.bincount(levels[states], minlength=len(sizes))
        return _Ends(
            to_device(numbers[states], device), to_device(numbers[of_graphs], device), counts
        )

    tails, heads = ends(0, state_offsets[:-1]), ends(1, state_offsets[1:] - 1)
    forward, before = _sweep(tails, heads, sizes, scores, rewards, is_backward=False)
    backward, after = _sweep(heads, tails, sizes, scores, rewards, is_backward=True)
    owners, totals = to_device(rows_of(arc_counts), device), forward[heads.of_graphs]
    posteriors = (forward[tails.of_arcs] + scores + backward[heads.of_arcs] - totals[owners]).exp()
    if rewards is None:
        return posteriors, totals
    expected = before[heads.of_graphs]
    through = before[tails.of_arcs] + rewards + after[heads.of_arcs]
    return posteriors * (through - expected[owners]), expected


def _sweep(
    origin: _Ends,
    goal: _Ends,
    sizes: np.ndarray,
    scores: Tensor,
    rewards: Tensor | None,
    is_backward: bool,
) -> tuple[Tensor, Tensor]:
    """Each state's sum over the paths from its graph's origin, and their expected reward."""
    sums = scores.new_full((int(sizes.sum()),), -torch.inf).index_fill_(0, origin.of_graphs, 0.0)
    expected, order = torch.zeros_like(sums), goal.of_arcs.argsort()
    spans = zip(
        pairwise(offsets_of(sizes).tolist()), order.split(goal.arcs_by_level.tolist()), strict=True
    )
    for (first, end), arcs in list(spans)[:: -1 if is_backward else 1]:
        origins, goals = origin.of_arcs[arcs], goal.of_arcs[arcs]
        paths = sums[origins] + scores[arcs]
        sums[first:end] = sums[first:end].maximum(log_sums(paths, goals - first, end - first))
        if rewards is not None:
            shares = (paths - sums[goals]).exp()
            expected.index_add_(0, goals, shares * (expected[origins] + rewards[arcs]))
    return sums, expected


def _levels(graphs: Sequence[Graph]) -> np.ndarray:
    """Of all their states, end to end."""
    levels = [np.zeros(graph.num_states, np.int32) for graph in graphs]
    for graph, own in zip(graphs, levels, strict=True):
        _measure_levels(graph.arcs, own)
    return np.concatenate(levels)


@kernel
def _measure_levels(arcs: np.ndarray, levels: np.ndarray) -> None:
    for arc in range(len(arcs)):
        levels[arcs[arc, 1]] = max(levels[arcs[arc, 1]], levels[arcs[arc, 0]] + 1)
