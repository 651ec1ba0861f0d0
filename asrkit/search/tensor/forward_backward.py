"""Forward-backward through whole graphs, which may have cycles, for many utterances in step.

Rabiner (1989), "A tutorial on hidden Markov models and selected applications in speech
recognition". It works with logs: in a transcript's graph, the states that can still reach the end
may be further behind the best than any scaling of probabilities could bridge.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_device
from asrkit.kernels.ragged import offsets_of
from asrkit.search.batching import in_batches
from asrkit.search.tensor.graphs import DeviceGraphs

_BYTES_AN_ARC = 64  # its columns, and the temporaries of a frame


class _Lanes(NamedTuple):
    """A graph in each row, padded with impossible arcs. Rows of one graph share their memory."""

    sources: Tensor  # [lanes, arcs]
    destinations: Tensor
    pdfs: Tensor
    scores: Tensor
    final_scores: Tensor  # [lanes, states]

    def first(self, count: int) -> "_Lanes":
        return _Lanes(*(column[:count] for column in self))


def forward_backward(
    graphs: DeviceGraphs, numbers: np.ndarray, scores: Tensor, lengths: np.ndarray, budget: int
) -> tuple[Tensor, Tensor]:
    """`Engine.forward_backward`, for utterances whose graphs have those `numbers`."""
    scores = scores.detach().float()
    totals = scores.new_zeros(len(lengths), dtype=torch.float64)
    occupancies, starts = torch.zeros_like(scores), offsets_of(lengths)

    def work(batch: np.ndarray) -> Tensor:
        lanes, rows = _lanes(graphs, numbers[batch]), to_device(starts[batch], scores.device)
        running = (lengths[batch] > np.arange(lengths[batch[0]])[:, None]).sum(1).tolist()
        forward, own_totals = _forward(lanes, scores, rows, running)
        _backward(lanes, scores, rows, forward, occupancies)
        return own_totals

    states, arcs = np.diff(graphs.state_offsets).max(), np.diff(graphs.arc_offsets).max()
    for batch, own in in_batches(
        work, lengths, 4 * states * lengths + _BYTES_AN_ARC * arcs, budget
    ):
        totals.index_copy_(0, to_device(batch, scores.device), own)
    return totals, occupancies


def _lanes(graphs: DeviceGraphs, numbers: np.ndarray) -> _Lanes:
    table, count = graphs.table, len(numbers)
    device = table.scores.device
    if (numbers == numbers[0]).all():
        numbers = numbers[:1]

    def padded(offsets: np.ndarray) -> tuple[Tensor, Tensor]:
        """The indices of each graph's elements, and which of them are padding."""
        firsts, ends = (to_device(each[numbers, None], device) for each in (offsets, offsets[1:]))
        indices = firsts + torch.arange(max(np.diff(offsets)[numbers].max(), 1), device=device)
        return indices.clamp(max=max(offsets[-1] - 1, 0)), indices >= ends

    states, is_no_state = padded(graphs.state_offsets)
    arcs, is_no_arc = padded(graphs.arc_offsets)
    ends = (table.first_arcs + table.degrees)[states].masked_fill(is_no_state, len(table.scores))
    sources = torch.searchsorted(ends.long(), arcs, right=True).clamp(max=states.shape[1] - 1)
    destinations, scores = table.destinations[arcs].long(), table.scores[arcs]
    is_final = arcs < table.first_arcs[states].gather(1, sources)
    # Padding is spread out, since a GPU takes writes to one address in turn.
    spare = torch.arange(arcs.shape[1], device=device) % states.shape[1]
    sources, destinations = (torch.where(is_no_arc, spare, x) for x in (sources, destinations))
    ending = scores.masked_fill(is_no_arc | ~is_final, -torch.inf)
    lanes = _Lanes(
        sources,
        destinations,
        table.pdfs[arcs].long(),
        scores.masked_fill(is_no_arc | is_final, -torch.inf),
        log_sums(ending, sources, states.shape[1]),
    )
    return _Lanes(*(column.expand(count, -1) for column in lanes))


def _forward(
    lanes: _Lanes, scores: Tensor, rows: Tensor, running: list[int]
) -> tuple[list[Tensor], Tensor]:
    """The sums into each state before each frame, less their best, and the totals."""
    sums = torch.full(lanes.final_scores.shape, -torch.inf, device=scores.device)
    sums[:, 0] = 0
    totals, history = scores.new_zeros(len(sums), dtype=torch.float64), []
    for frame, count in enumerate(running):
        own = lanes.first(count)
        history.append(sums[:count].clone())
        steps = _steps(own, scores, rows[:count] + frame) + sums[:count].gather(1, own.sources)
        arrived = log_sums(steps, own.destinations, sums.shape[1])
        best = _finite(arrived.amax(1, keepdim=True))
        sums[:count] = arrived - best
        totals[:count] += best[:, 0]
    return history, totals + (sums + lanes.final_scores).logsumexp(1)


def _backward(
    lanes: _Lanes, scores: Tensor, rows: Tensor, forward: list[Tensor], occupancies: Tensor
) -> None:
    """Fill the lanes' rows of `occupancies`. Each frame's are normalised by their own sum."""
    sums = lanes.final_scores.clone(memory_format=torch.contiguous_format)
    for frame in reversed(range(len(forward))):
        count = len(forward[frame])
        own, own_rows = lanes.first(count), rows[:count] + frame
        steps = _steps(own, scores, own_rows) + sums[:count].gather(1, own.destinations)
        shares = (steps + forward[frame].gather(1, own.sources)).softmax(1).nan_to_num_(0.0)
        by_pdf = shares.new_zeros((count, scores.shape[1])).scatter_add_(1, own.pdfs, shares)
        occupancies.index_copy_(0, own_rows, by_pdf)
        left = log_sums(steps, own.sources, sums.shape[1])
        sums[:count] = left - _finite(left.amax(1, keepdim=True))


def _steps(lanes: _Lanes, scores: Tensor, rows: Tensor) -> Tensor:
    """[lanes, arcs], what each arc scores at those frames."""
    acoustics = scores.index_select(0, rows).nan_to_num_(nan=-torch.inf, neginf=-torch.inf)
    return lanes.scores + acoustics.gather(1, lanes.pdfs)


def log_sums(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """[..., count]: the log-sum-exp of the values in each group, along the last dimension."""
    peaks = values.new_full((*values.shape[:-1], count), -torch.inf)
    peaks = _finite(peaks.scatter_reduce_(-1, groups, values, "amax"))
    shares = (values - peaks.gather(-1, groups)).exp_()
    return torch.zeros_like(peaks).scatter_add_(-1, groups, shares).log_().add_(peaks)


def _finite(peaks: Tensor) -> Tensor:
    """Safe to subtract, also where nothing is possible."""
    return peaks.nan_to_num(neginf=0.0)
