"""The k2 engine: batches of utterances, searched by intersection on the device of their scores.

k2 hangs if it runs out of memory in a pruned intersection, so a batch is sized beforehand to fit
what is free. The native engine takes each utterance that does not fit, or that k2 finds no path
for: it retries with wider beams, and keeps a partial path.
"""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from asrkit.graph.graph import Graph
from asrkit.graph.k2_fsa import Fsa
from asrkit.installation import load_k2
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import offsets_of
from asrkit.lattice.lattice import FramePath, Lattice
from asrkit.seam import MatrixScores, Posteriors, Scores
from asrkit.search.batching import in_batches, memory_budget
from asrkit.search.engine import AlignOptions, DecodeOptions
from asrkit.search.host_sums import forward_backward_on_host, sum_paths_on_host
from asrkit.search.k2_graphs import K2Graphs
from asrkit.search.k2_lattices import K2Lattices, intersect_batch
from asrkit.search.native import NativeEngine
from asrkit.search.rescoring import lattice_posteriors
from asrkit.search.uploads import Uploads, distinct_graphs

logger = logging.getLogger(__name__)

Result = TypeVar("Result")

# What k2 holds: for each frame, per pdf and per arc that it keeps; and per arc that it tries in the
# frames that are not yet pruned. They are about twice what k2 1.23.4 took on a CPU.
_BYTES_A_PDF, _BYTES_A_KEPT_ARC, _BYTES_A_TRIED_ARC, _UNPRUNED_FRAMES = 32, 48, 96, 64
_BYTES_A_SUMMED_ARC = 160  # of a whole lattice, with its posteriors
# `max_active` only narrows the beam by a fifth a frame. A wider one lets in the whole graph first.
_WIDEST_BEAM_HELD = 30.0
_MAX_ELEMENTS = 1 << 30  # k2 indexes with 32 bits
_MIN_ACTIVE = 30
# Lattice beams. Rounding can cut the best path out of a narrow one, and an infinite one breaks k2.
_NARROWEST, _ROOM_FOR_ROUNDING, _WIDEST = 0.01, 1.0, 1e9

_one_at_a_time = threading.Lock()  # or two threads would count on the same free memory


class _Task(NamedTuple):
    intersect: Callable[[np.ndarray, object], Fsa]  # some utterances with their k2.DenseFsaVec
    scores: Scores
    acoustic_scale: float
    costs: np.ndarray  # [utterances], in bytes for the arcs; 0 if no path can end


class K2Engine:
    def __init__(self, memory_mb: int = 0) -> None:
        self._k2, self._memory_mb = load_k2(), memory_mb
        self._uploads, self._native = Uploads(K2Graphs.upload), NativeEngine()

    def align(
        self,
        graphs: Sequence[Graph],
        scores: Scores,
        options: AlignOptions,
        transition_scores: np.ndarray | None = None,
    ) -> Iterator[FramePath | None]:
        """Training graphs are small, so they are searched whole and the beam plays no part."""
        if not graphs:
            return iter(())
        uploaded, numbers = self._upload(graphs, scores)

        def intersect(batch: np.ndarray, dense: object) -> Fsa:
            fsas = uploaded.select(numbers[batch], transition_scores)
            return self._intersect_whole(fsas, dense, _ROOM_FOR_ROUNDING)

        def read(lattices: K2Lattices) -> list[FramePath]:
            sources = [uploaded.on_host[number] for number in numbers[lattices.utterances]]
            return lattices.best_paths(sources, transition_scores)

        def natively(index: int, own: Scores) -> FramePath | None:
            return next(self._native.align([graphs[index]], own, options, transition_scores))

        costs = _BYTES_A_KEPT_ARC * uploaded.arcs[numbers] * scores.lengths
        return self._search(_Task(intersect, scores, options.acoustic_scale, costs), read, natively)

    def decode(
        self, graph: Graph, scores: Scores, options: DecodeOptions
    ) -> Iterator[Lattice | None]:
        uploaded = self._uploads.of([graph], scores.num_pdfs, scores.device)
        [source] = uploaded.on_host
        # k2 sizes a table by this limit for each utterance, however small the graph is.
        most = min(options.max_active, max(source.graph.num_states, 2 * _MIN_ACTIVE))

        def intersect(_: np.ndarray, dense: object) -> Fsa:
            beams = options.beam, np.clip(options.lattice_beam, _NARROWEST, _WIDEST)
            active = min(_MIN_ACTIVE, most - 1), most
            return self._k2.intersect_dense_pruned(
                uploaded.fsas, dense, *beams, *active, frame_idx_name="frames"
            )

        def natively(_: int, own: Scores) -> Lattice | None:
            return next(self._native.decode(graph, own, options))

        tried = float(uploaded.arcs[0])
        if options.beam <= _WIDEST_BEAM_HELD:
            tried *= min(most / source.graph.num_states, 1)
        kept = tried * (min(options.lattice_beam / min(options.beam, _WIDEST_BEAM_HELD), 1)) ** 2
        costs = _BYTES_A_TRIED_ARC * tried * scores.lengths.clip(max=_UNPRUNED_FRAMES)
        costs += _BYTES_A_KEPT_ARC * kept * scores.lengths
        task = _Task(intersect, scores, options.acoustic_scale, np.ceil(costs).astype(np.int64))
        return self._search(task, lambda lattices: lattices.to_host(source), natively)

    def posteriors(self, graph: Graph, scores: Scores, options: DecodeOptions) -> Posteriors:
        lattices = self.decode(graph, scores, options)
        return lattice_posteriors(lattices, scores, options.acoustic_scale)

    def sum_paths(
        self, graphs: Sequence[Graph], scores: Tensor, rewards: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """On the host, since k2 launches a dozen kernels for each level of a lattice."""
        return sum_paths_on_host(graphs, scores, rewards)

    def forward_backward(
        self, graphs: Sequence[Graph], scores: Tensor, lengths: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        matrix = MatrixScores(scores.detach().float(), lengths)
        uploaded, numbers = self._upload(graphs, matrix)

        def intersect(batch: np.ndarray, dense: object) -> Fsa:
            return self._intersect_whole(uploaded.select(numbers[batch]), dense, _WIDEST)

        def read(lattices: K2Lattices) -> list[tuple[Tensor, Tensor]]:
            return lattices.occupancies(matrix)

        def natively(index: int, own: Scores) -> tuple[Tensor, Tensor]:
            return forward_backward_on_host([graphs[index]], own.block(slice(None)), own.lengths)

        costs = _BYTES_A_SUMMED_ARC * uploaded.arcs[numbers] * lengths
        found = self._search(_Task(intersect, matrix, 1.0, costs), read, natively)
        totals, occupancies = zip(*found, strict=True)
        return torch.cat(totals), torch.cat(occupancies)

    def _upload(self, graphs: Sequence[Graph], scores: Scores) -> tuple[K2Graphs, np.ndarray]:
        distinct, numbers = distinct_graphs(graphs)
        return self._uploads.of(distinct, scores.num_pdfs, scores.device), numbers

    def _intersect_whole(self, fsas: Fsa, dense: object, beam: float) -> Fsa:
        limits = {"max_states": _MAX_ELEMENTS, "max_arcs": _MAX_ELEMENTS}
        return self._k2.intersect_dense(fsas, dense, beam, frame_idx_name="frames", **limits)

    def _search(
        self,
        task: _Task,
        read: Callable[[K2Lattices], Sequence[Result]],
        natively: Callable[[int, Scores], Result],
    ) -> Iterator[Result]:
        """What is read from each utterance's lattice, or else what the native engine finds."""
        scores, lengths, found = task.scores, task.scores.lengths, dict[int, Result]()
        costs = task.costs + _BYTES_A_PDF * scores.num_pdfs * lengths

        # Reading is part of the work, since it too can run out of memory.
        def work(chosen: np.ndarray, places: np.ndarray) -> dict[int, Result]:
            batch = chosen[places]
            intersect = partial(task.intersect, batch)
            lattices = intersect_batch(intersect, scores, task.acoustic_scale, batch)
            if lattices is None:
                return {}
            return dict(zip(lattices.utterances.tolist(), read(lattices), strict=True))

        with _one_at_a_time:
            budget = memory_budget(self._memory_mb, scores.device)
            budget = min(budget, _BYTES_A_PDF * _MAX_ELEMENTS)  # no element costs less
            chosen = np.flatnonzero((task.costs > 0) & (costs <= budget))
            for _, some in in_batches(
                partial(work, chosen), lengths[chosen], costs[chosen], budget
            ):
                found |= some
        if too_large := np.count_nonzero(costs > budget):
            message = "%d utterances are too large for k2 in %d MB, and are searched on the CPU"
            logger.warning(message, too_large, budget >> 20)
        offsets = offsets_of(lengths).tolist()

        def result(index: int) -> Result:
            if index in found:
                return found.pop(index)
            own = scores.block(slice(*offsets[index : index + 2]))
            return natively(index, MatrixScores(own, lengths[index : index + 1]))

        return ordered_map(result, range(len(lengths)))
