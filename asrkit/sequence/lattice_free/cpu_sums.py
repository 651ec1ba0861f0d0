"""The denominator's forward-backward on a CPU, with an utterance in each SIMD lane.

It works with probabilities, scaled at each frame. The leak keeps every state within their range.
All the arcs into a state share a pdf, so an arc costs one multiplication in each direction.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asrkit.kernels import simd
from asrkit.kernels.jit import kernel, leaf_kernel
from asrkit.kernels.lanes import aligned_zeros
from asrkit.kernels.parallel import ordered_map, private_threads
from asrkit.kernels.ragged import offsets_of
from asrkit.kernels.simd import LANES, Lanes
from asrkit.sequence.lattice_free.phone_graph import PhoneGraph

_LOWEST = -50.0  # below a frame's best score. Less would be lost in the leak, and be denormal.


class _Links(NamedTuple):
    """The arcs at state s are `offsets[s]:offsets[s + 1]`, and `others` are their far ends."""

    offsets: np.ndarray
    others: np.ndarray
    weights: np.ndarray


class _States(NamedTuple):
    entry_pdfs: np.ndarray
    loop_pdfs: np.ndarray
    initial: np.ndarray
    leaks: np.ndarray  # the share of a frame's sum that each gets


class _Utterances(NamedTuple):
    """Up to `LANES` utterances, as rows of a batch."""

    likelihoods: np.ndarray  # [frames of the batch, pdfs]
    starts: np.ndarray
    lengths: np.ndarray


class _Sums(NamedTuple):
    """Matrices with a column for each lane."""

    forward: np.ndarray  # [(frames + 1) × states], scaled, and with the leak
    scales: np.ndarray  # [frames]
    backward: np.ndarray  # [states]
    entered: np.ndarray  # [states], the backward sums from an arc's frame on
    likelihoods: np.ndarray  # [pdfs], at one frame
    occupancies: np.ndarray  # [pdfs], likewise


class CpuSums:
    """Sums over all the paths of `graph.as_graph(leak)`."""

    def __init__(self, graph: PhoneGraph, leak: float) -> None:
        size, ends = graph.num_states, (graph.sources, graph.destinations)
        # States with as many arcs follow one another, so that the loops' ends are predicted.
        order = np.lexsort([np.bincount(each, minlength=size) for each in ends])
        sources, destinations = (np.argsort(order)[each] for each in ends)

        def links(own: np.ndarray, others: np.ndarray) -> _Links:
            arcs = np.lexsort((others, own))
            offsets = offsets_of(np.bincount(own, minlength=size)).astype(np.uint32)
            weights = graph.probabilities[arcs].astype(np.float32)
            return _Links(offsets, others[arcs].astype(np.uint32), weights)

        self._incoming, self._outgoing = links(destinations, sources), links(sources, destinations)
        initial = graph.initial[order].astype(np.float32)
        self._states = _States(
            graph.entry_pdfs[order], graph.loop_pdfs[order], initial, np.float32(leak) * initial
        )

    def __call__(self, scores: Tensor, lengths: np.ndarray) -> tuple[Tensor, Tensor]:
        """As `Engine.forward_backward`, on as many threads as torch has."""
        peaks = scores.amax(1, keepdim=True)
        likelihoods = (scores - peaks).clamp_(min=_LOWEST).exp_().contiguous().numpy()
        occupancies, offsets = np.empty_like(likelihoods), offsets_of(lengths)
        totals = np.diff(np.append(0.0, np.cumsum(peaks.numpy(), dtype=float))[offsets])

        def add(chosen: np.ndarray) -> None:
            utterances = _Utterances(likelihoods, offsets[chosen], lengths[chosen].astype(np.int64))
            frames, size, pdfs = int(lengths[chosen].max()), len(self._states[0]), scores.shape[1]
            rows = (frames + 1) * size, frames, size, size, pdfs, pdfs
            sums = _Sums(*(aligned_zeros(each, LANES) for each in rows))
            _forward(self._incoming, self._states, utterances, sums)
            _backward(self._outgoing, self._states, utterances, sums, occupancies)
            is_real = np.arange(frames)[:, None] < utterances.lengths
            logs = np.log(sums.scales[:, : len(chosen)], dtype=float)
            totals[chosen] += logs.sum(0, where=is_real)

        groups = np.split(np.argsort(lengths, kind="stable"), range(LANES, len(lengths), LANES))
        with private_threads(min(torch.get_num_threads(), len(groups))):
            list(ordered_map(add, groups))
        return torch.from_numpy(totals), torch.from_numpy(occupancies)


@kernel
def _forward(incoming: _Links, states: _States, utterances: _Utterances, sums: _Sums) -> None:
    size, forward, likelihoods = len(states.initial), sums.forward, sums.likelihoods
    zero = simd.load(forward, 0, 0)
    for state in range(size):
        simd.store(forward, state, 0, zero + states.initial[state])
    for frame in range(len(sums.scales)):
        _take_frame(utterances, frame, likelihoods)
        now, later, total = frame * size, (frame + 1) * size, zero
        for state in range(size):
            value = _over_arcs(incoming, state, forward, now, zero)
            value = value * simd.load(likelihoods, states.entry_pdfs[state], 0)
            staying = simd.load(likelihoods, states.loop_pdfs[state], 0)
            value = value + staying * simd.load(forward, now + state, 0)
            simd.store(forward, later + state, 0, value)
            total = total + value
        simd.store(sums.scales, frame, 0, total)
        inverse = 1.0 / total
        for state in range(size):
            value = simd.load(forward, later + state, 0) * inverse + states.leaks[state]
            simd.store(forward, later + state, 0, value)


@kernel
def _backward(
    outgoing: _Links, states: _States, utterances: _Utterances, sums: _Sums, result: np.ndarray
) -> None:
    """A lane's sums are zero until the last frame of its utterance."""
    size, likelihoods = len(states.initial), sums.likelihoods
    zero = leaked = simd.load(sums.backward, 0, 0)
    for frame in range(len(sums.scales) - 1, -1, -1):
        _take_frame(utterances, frame, likelihoods)
        ending = _is_last(utterances, frame, sums.entered, zero)
        inverse = 1.0 / simd.load(sums.scales, frame, 0)
        for state in range(size):
            after = simd.load(sums.backward, state, 0) + (leaked + ending)
            entry, loop, row = (
                states.entry_pdfs[state],
                states.loop_pdfs[state],
                frame * size + state,
            )
            staying = simd.load(likelihoods, loop, 0) * (after * inverse)
            looped = simd.load(sums.forward, row, 0) * staying
            here = (simd.load(sums.forward, row + size, 0) - states.leaks[state]) * after
            _add(sums.occupancies, loop, looped)
            _add(sums.occupancies, entry, here - looped)
            simd.store(sums.entered, state, 0, simd.load(likelihoods, entry, 0) * (after * inverse))
            simd.store(sums.backward, state, 0, staying)
        leaked = zero
        for state in range(size):
            staying = simd.load(sums.backward, state, 0)
            value = _over_arcs(outgoing, state, sums.entered, np.int64(0), staying)
            simd.store(sums.backward, state, 0, value)
            leaked = leaked + value * states.leaks[state]
        _give_frame(utterances, frame, sums.occupancies, result)


@leaf_kernel
def _over_arcs(
    links: _Links, state: int, values: np.ndarray, first: int | np.int64, total: Lanes
) -> Lanes:
    """`total`, plus the weighted values at the far ends of a state's arcs."""
    for arc in range(links.offsets[state], links.offsets[state + 1]):
        total = total + simd.load(values, first + links.others[arc], 0) * links.weights[arc]
    return total


@leaf_kernel
def _add(sums: np.ndarray, row: int, value: Lanes) -> None:
    simd.store(sums, row, 0, simd.load(sums, row, 0) + value)


@leaf_kernel
def _is_last(utterances: _Utterances, frame: int, scratch: np.ndarray, zero: Lanes) -> Lanes:
    """1 in the lanes whose utterances end with that frame."""
    simd.store(scratch, 0, 0, zero)
    for lane in range(len(utterances.lengths)):
        scratch[0, lane] = utterances.lengths[lane] == frame + 1
    return simd.load(scratch, 0, 0)


@kernel
def _take_frame(utterances: _Utterances, frame: int, likelihoods: np.ndarray) -> None:
    """A lane without that frame gets ones."""
    for lane in range(LANES):
        if lane < len(utterances.lengths) and frame < utterances.lengths[lane]:
            row = utterances.likelihoods[utterances.starts[lane] + frame]
            for pdf in range(len(row)):
                likelihoods[pdf, lane] = row[pdf]
        else:
            for pdf in range(len(likelihoods)):
                likelihoods[pdf, lane] = 1.0


@kernel
def _give_frame(
    utterances: _Utterances, frame: int, occupancies: np.ndarray, result: np.ndarray
) -> None:
    """Move the lanes' occupancies to their rows, and leave zeros."""
    for lane in range(len(utterances.lengths)):
        if frame < utterances.lengths[lane]:
            row = result[utterances.starts[lane] + frame]
            for pdf in range(len(row)):
                row[pdf], occupancies[pdf, lane] = occupancies[pdf, lane], 0.0
