"""The native engine: compiled beam search on the CPU, with threads across utterances."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from torch import Tensor

from asrkit.devices import to_host
from asrkit.graph.graph import Graph
from asrkit.graph.training import with_transitions
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import group_rows, offsets_of
from asrkit.lattice.lattice import FramePath, Lattice
from asrkit.seam import Posteriors, Scores
from asrkit.search.beam_search import BeamSearch
from asrkit.search.engine import AlignOptions, DecodeOptions, better_try
from asrkit.search.host_sums import forward_backward_on_host, sum_paths_on_host
from asrkit.search.live import LiveSearch
from asrkit.search.network import NativeGraph, for_decoding, lay_out
from asrkit.search.on_the_fly import Models
from asrkit.search.rescoring import lattice_posteriors
from asrkit.search.token_passing import Beams
from asrkit.search.trellis import Trellis

Result = TypeVar("Result")

_BLOCK_FRAMES = 1024  # scored at once
_ALIGN_TASK_FRAMES = 4096  # given to a thread at once
_ALIGN_LINKS, _DECODE_LINKS = 1 << 16, 1 << 19  # the room that a search starts with
_NO_LIMIT = 1 << 40


class NativeEngine:
    """Safe to share between threads. With a `difference`, it decodes with the larger model."""

    def __init__(self, difference: Models | None = None, word_share: float = math.inf) -> None:
        self._word_share = word_share
        self._difference, self._spare = difference, threading.local()
        self._networks: WeakKeyDictionary[Graph, NativeGraph] = WeakKeyDictionary()

    def align(
        self,
        graphs: Sequence[Graph],
        scores: Scores,
        options: AlignOptions,
        transition_scores: np.ndarray | None = None,
    ) -> Iterator[FramePath | None]:
        def align_one(utterance: int, frames: range) -> FramePath | None:
            graph = graphs[utterance]
            if transition_scores is not None:
                graph = with_transitions(graph, transition_scores)
            network = lay_out(graph, scores.num_pdfs)
            for beam in sorted({options.beam, max(options.beam, options.retry_beam)}):
                beams = _beams(options.acoustic_scale, beam, 0.0, _NO_LIMIT)
                trellis = self._trellis(graph, _ALIGN_LINKS)
                search = BeamSearch(graph, network, beams, trellis)
                _feed(search, scores, frames, network.pdfs)
                if (path := search.best_path()) is not None:
                    return path
            return None

        return _for_each_utterance(align_one, scores.lengths, _ALIGN_TASK_FRAMES)

    def decode(
        self, graph: Graph, scores: Scores, options: DecodeOptions
    ) -> Iterator[Lattice | None]:
        network = self._network(graph, scores.num_pdfs)

        def attempt(frames: range, limits: DecodeOptions) -> Lattice | None:
            trellis = self._trellis(graph, _DECODE_LINKS)
            search = BeamSearch(
                graph, network, _beams(*limits, self._word_share), trellis, self._difference
            )
            _feed(search, scores, frames, network.pdfs)
            return search.lattice()

        def decode_one(_: int, frames: range) -> Lattice | None:
            first = attempt(frames, options)
            if first is not None and first.complete:
                return first
            return better_try(first, attempt(frames, options.widened()))

        return _for_each_utterance(decode_one, scores.lengths, task_frames=1)

    def posteriors(self, graph: Graph, scores: Scores, options: DecodeOptions) -> Posteriors:
        return lattice_posteriors(
            self.decode(graph, scores, options), scores, options.acoustic_scale
        )

    def sum_paths(
        self, graphs: Sequence[Graph], scores: Tensor, rewards: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        return sum_paths_on_host(graphs, scores, rewards)

    def forward_backward(
        self, graphs: Sequence[Graph], scores: Tensor, lengths: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        return forward_backward_on_host(graphs, scores, lengths)

    def start(
        self, graph: Graph, num_pdfs: int, options: DecodeOptions, trellis: Trellis
    ) -> LiveSearch:
        """The search of `decode`, for the caller to advance as frames arrive."""
        network = self._network(graph, num_pdfs)
        return LiveSearch(
            graph, network, _beams(*options, self._word_share), trellis, self._difference
        )

    def _network(self, graph: Graph, num_pdfs: int) -> NativeGraph:
        network = self._networks.get(graph)
        if network is None or network.pdfs.max(initial=-1) >= num_pdfs:
            network = self._networks[graph] = for_decoding(graph, num_pdfs)
        return network

    def _trellis(self, graph: Graph, links: int) -> Trellis:
        """Each thread keeps one, as touching fresh memory costs as much as a short search."""
        kept: Trellis | None = getattr(self._spare, "trellis", None)
        if kept is None or len(kept.token_of_state) < graph.num_states or len(kept.links) < links:
            kept = self._spare.trellis = Trellis.allocate(2 * graph.num_states, links)
        return kept


def _beams(
    acoustic_scale: float,
    beam: float,
    lattice_beam: float,
    max_active: int,
    word_share: float = math.inf,
) -> Beams:
    """Always the same types, or each new mix would be compiled anew."""
    widths = beam, lattice_beam, word_share * beam
    of_paths, of_lattice, of_words = (np.float32(min(width, 1e30)) for width in widths)
    return Beams(np.float32(acoustic_scale), of_paths, of_lattice, int(max_active), of_words)


def _feed(search: BeamSearch, scores: Scores, frames: range, pdfs: np.ndarray) -> None:
    if (source := scores.on_demand(slice(frames.start, frames.stop), len(pdfs))) is not None:
        search.advance_on_demand(source, len(frames))
        return
    chosen = None if len(pdfs) == scores.num_pdfs else pdfs
    for start in frames[::_BLOCK_FRAMES]:
        block = scores.block(slice(start, min(start + _BLOCK_FRAMES, frames.stop)), chosen)
        search.advance(to_host(block))


def _for_each_utterance(
    function: Callable[[int, range], Result], lengths: np.ndarray, task_frames: int
) -> Iterator[Result]:
    offsets = offsets_of(lengths).tolist()

    def run(task: slice) -> list[Result]:
        utterances = range(task.start, task.stop)
        return [function(index, range(offsets[index], offsets[index + 1])) for index in utterances]

    return chain.from_iterable(ordered_map(run, group_rows(lengths, task_frames)))
