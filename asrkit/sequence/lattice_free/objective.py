"""The objective: the log of the right paths' share of all paths, and its gradient."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_device
from asrkit.graph.graph import Graph
from asrkit.kernels.ragged import rows_of
from asrkit.search.host_sums import forward_backward_on_host
from asrkit.search.tensor.engine import TensorEngine
from asrkit.sequence.lattice_free.cpu_sums import CpuSums
from asrkit.sequence.lattice_free.numerators import Numerators
from asrkit.sequence.lattice_free.phone_graph import PhoneGraph


class Objective(NamedTuple):
    """Utterances whose numerator has no path add nothing to any of these."""

    total: Tensor  # through which gradients pass to the scores
    fits: Tensor  # bool [utterances], whether there is a path
    targets: Tensor  # [frames, pdfs], the numerators' occupancies


class LatticeFreeMmi:
    """A denominator, and the engines that sum over it and over numerators."""

    def __init__(self, graph: PhoneGraph, leak: float) -> None:
        self.graph, self._leak = graph, leak

    def __call__(self, scores: Tensor, lengths: np.ndarray, numerators: Numerators) -> Objective:
        """`scores` [frames, pdfs] are finite, and have the utterances end to end."""
        fixed = scores.detach().float()
        right, targets = self._numerator(fixed, lengths, numerators)
        every, expected = self._denominator(fixed, lengths)
        fits = right > -torch.inf
        counted = fits[to_device(rows_of(lengths), scores.device), None]
        slopes = expected.mul_(counted).neg_().add_(targets)
        total = (right - every).masked_fill(~fits, 0.0).sum().to(scores.dtype)
        return Objective(total + ((scores - scores.detach()) * slopes).sum(), fits, targets)

    def _numerator(
        self, scores: Tensor, lengths: np.ndarray, numerators: Numerators
    ) -> tuple[Tensor, Tensor]:
        graphs, pdfs, offsets = numerators
        sums = forward_backward_on_host if scores.is_cpu else self._engine.forward_backward
        if pdfs is None or offsets is None:
            return sums(graphs, scores, lengths)
        columns = to_device(pdfs, scores.device)
        own = scores.gather(1, columns) + to_device(offsets, scores.device)
        totals, occupancies = sums(graphs, own, lengths)
        return totals, torch.zeros_like(scores).scatter_add_(1, columns, occupancies)

    def _denominator(self, scores: Tensor, lengths: np.ndarray) -> tuple[Tensor, Tensor]:
        if scores.is_cpu:
            return self._cpu_sums(scores, lengths)
        return self._engine.forward_backward([self._whole] * len(lengths), scores, lengths)

    @cached_property
    def _cpu_sums(self) -> CpuSums:
        return CpuSums(self.graph, self._leak)

    @cached_property
    def _whole(self) -> Graph:
        return self.graph.as_graph(self._leak)

    @cached_property
    def _engine(self) -> TensorEngine:
        return TensorEngine(memory_mb=0)

    def __reduce__(self) -> tuple[object, ...]:
        return LatticeFreeMmi, (self.graph, self._leak)
