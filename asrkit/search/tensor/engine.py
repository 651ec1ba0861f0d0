"""The tensor engine: it sorts utterances into batches, and searches again those that need it."""

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from asrkit.graph.graph import Graph
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import offsets_of
from asrkit.lattice.lattice import FramePath, Lattice
from asrkit.seam import Posteriors, Scores
from asrkit.search.batching import in_batches, memory_budget
from asrkit.search.engine import AlignOptions, DecodeOptions, better_try
from asrkit.search.rescoring import lattice_posteriors
from asrkit.search.tensor import sums
from asrkit.search.tensor.beam_search import BLOCK_FRAMES, Steps, Survivors, search_batch
from asrkit.search.tensor.forward_backward import forward_backward
from asrkit.search.tensor.graphs import DeviceGraphs
from asrkit.search.tensor.lattices import Searched
from asrkit.search.tensor.steps import TensorSteps
from asrkit.search.tensor.trellis import CHUNK, Beams, Room, Search, Trellis
from asrkit.search.uploads import Uploads, distinct_graphs

logger = logging.getLogger(__name__)

_BYTES_A_SCORE = 12  # a model may hold two copies of the block that it returns
_MOST_MARKS = (1 << 31) - 1  # that `nonzero` takes on a GPU
_WIDEST, _NO_LIMIT = 1e30, 1 << 30


class TensorEngine:
    """Safe to share between threads. Neither the memory nor the batch changes a search.

    `steps` overrides the choice between tensor operations and fused kernels.
    """

    def __init__(self, memory_mb: int = 0, steps: Callable[[Search], Steps] | None = None) -> None:
        self._memory_mb, self._steps = memory_mb, steps
        self._uploads = Uploads(DeviceGraphs.upload)
        self._decoding_graphs = Uploads(DeviceGraphs.for_decoding)

    def align(
        self,
        graphs: Sequence[Graph],
        scores: Scores,
        options: AlignOptions,
        transition_scores: np.ndarray | None = None,
    ) -> Iterator[FramePath | None]:
        paths: list[FramePath | None] = [None] * len(graphs)
        if not graphs:
            return iter(paths)
        uploaded, numbers = self._upload(graphs, scores.num_pdfs, scores.device)
        if transition_scores is not None:
            uploaded = uploaded.with_transitions(transition_scores)
        for beam in sorted({options.beam, max(options.beam, options.retry_beam)}):
            limits = DecodeOptions(options.acoustic_scale, beam, 0.0, _NO_LIMIT)
            waiting = np.flatnonzero([path is None for path in paths])
            for batch, searched, _ in self._search(uploaded, numbers, scores, waiting, limits):
                for index, each in zip(batch, searched, strict=True):
                    paths[index] = each.best_path(transition_scores)
        return iter(paths)

    def decode(
        self, graph: Graph, scores: Scores, options: DecodeOptions
    ) -> Iterator[Lattice | None]:
        lattices: list[Lattice | None] = [None] * len(scores.lengths)
        uploaded = self._decoding_graphs.of([graph], scores.num_pdfs, scores.device)
        numbers = np.zeros(len(lattices), int)
        lattice_beam = min(options.lattice_beam, _WIDEST)
        for limits in options, options.widened():
            waiting = np.flatnonzero([not (each and each.complete) for each in lattices])
            for batch, searched, room in self._search(uploaded, numbers, scores, waiting, limits):
                finish = partial(Searched.lattice, lattice_beam=lattice_beam, tokens=room.tokens)
                for index, lattice in zip(batch, ordered_map(finish, searched), strict=True):
                    lattices[index] = better_try(lattices[index], lattice)
        return iter(lattices)

    def posteriors(self, graph: Graph, scores: Scores, options: DecodeOptions) -> Posteriors:
        lattices = self.decode(graph, scores, options)
        return lattice_posteriors(lattices, scores, options.acoustic_scale)

    def sum_paths(
        self, graphs: Sequence[Graph], scores: Tensor, rewards: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        return sums.sum_paths(graphs, scores, rewards)

    def forward_backward(
        self, graphs: Sequence[Graph], scores: Tensor, lengths: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        uploaded, numbers = self._upload(graphs, scores.shape[1], scores.device)
        budget = memory_budget(self._memory_mb, scores.device)
        return forward_backward(uploaded, numbers, scores, lengths, budget)

    def _upload(
        self, graphs: Sequence[Graph], num_pdfs: int, device: torch.device
    ) -> tuple[DeviceGraphs, np.ndarray]:
        """Also gives the number of each graph in the upload."""
        distinct, numbers = distinct_graphs(graphs)
        return self._uploads.of(distinct, num_pdfs, device), numbers

    def _search(
        self,
        graphs: DeviceGraphs,
        numbers: np.ndarray,
        scores: Scores,
        waiting: np.ndarray,
        options: DecodeOptions,
    ) -> Iterator[tuple[list[int], list[Searched], Room]]:
        """The `waiting` utterances, a batch at a time. Those that overflow get more room."""
        starts, device = offsets_of(scores.lengths), scores.device
        steps = self._steps or choose_steps(device)

        def work(room: Room, chosen: np.ndarray, places: np.ndarray) -> list[Survivors | None]:
            batch = chosen[places]
            lengths = scores.lengths[batch]
            trellis = Trellis.allocate(room, lengths, graphs.state_offsets[numbers[batch]], device)
            beams = Beams(
                float(options.acoustic_scale),
                float(min(options.beam, _WIDEST)),
                float(min(options.lattice_beam, _WIDEST)),
                min(options.max_active, room.tokens - 1),
            )
            search = Search(graphs.table, trellis, room, beams, lengths)
            return search_batch(search, steps, scores, starts[batch])

        growths = 0
        while len(waiting):
            room = _room(graphs, numbers[waiting], options.max_active, growths)
            lengths, budget = scores.lengths[waiting], memory_budget(self._memory_mb, device)
            costs = room.bytes + _BYTES_A_SCORE * scores.num_pdfs * lengths.clip(max=BLOCK_FRAMES)
            costs = costs.clip(min=budget * CHUNK * room.links // _MOST_MARKS + 1)
            overflowed = []
            for places, found in in_batches(partial(work, room, waiting), lengths, costs, budget):
                results = dict(zip(waiting[places].tolist(), found, strict=True))
                overflowed += [index for index, each in results.items() if each is None]
                searched = {
                    index: Searched(graphs, numbers[index], each, int(scores.lengths[index]))
                    for index, each in results.items()
                    if each is not None
                }
                yield list(searched), list(searched.values()), room
            logger.debug("%d of %d utterances overflowed %s", len(overflowed), len(waiting), room)
            waiting, growths = np.array(overflowed, int), growths + 1


def _room(graphs: DeviceGraphs, numbers: np.ndarray, max_active: int, growths: int) -> Room:
    states = int(np.diff(graphs.state_offsets)[numbers].max())
    arcs = int(np.diff(graphs.arc_offsets)[numbers].max())
    return Room.of(states, arcs, graphs.max_degree, max_active, growths)


@cache
def choose_steps(device: torch.device) -> Callable[[Search], Steps]:
    """Fused kernels on a GPU where Triton works, and tensor operations anywhere else."""
    if device.type != "cuda":
        return TensorSteps
    try:
        from asrkit.search.tensor import fused

        fused.check_triton(device)
    except Exception as error:  # Triton is missing or old, or finds no C compiler, or ...
        logger.warning(
            "the tensor engine runs without its fused kernels, which is slower. They need Triton "
            "3.6 or later and a C compiler, and here: %s",
            error,
        )
        return TensorSteps
    return fused.FusedSteps
