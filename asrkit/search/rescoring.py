"""Scoring state lattices anew, which takes only the pairs of a frame and a pdf that they hold."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from asrkit.devices import to_device, to_host
from asrkit.graph.graph import Graph
from asrkit.kernels.jit import kernel
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import offsets_of
from asrkit.kernels.simd import call_back
from asrkit.lattice.lattice import Lattice
from asrkit.lattice.posteriors import FramePosteriors, frame_posteriors
from asrkit.seam import Posteriors, Scores
from asrkit.search.engine import DecodeOptions, Engine
from asrkit.search.token_passing import Acoustics, leave_frame


class FramePairs(NamedTuple):
    """The distinct pairs of a frame and a pdf in one utterance, in order of time."""

    frames: np.ndarray
    pdfs: np.ndarray

    @classmethod
    def among(cls, frames: np.ndarray, pdfs: np.ndarray) -> tuple["FramePairs", np.ndarray]:
        """Also gives the place of each of those given."""
        base = int(pdfs.max(initial=0)) + 1
        keys, places = np.unique(frames.astype(np.int64) * base + pdfs, return_inverse=True)
        return cls(*np.divmod(keys, base)), places

    def scores(self, scores: Scores, utterance: slice) -> Tensor:
        """Their log-likelihoods, on the device of the batch's `scores`."""
        needed, columns = np.unique(self.pdfs, return_inverse=True)
        if (source := scores.on_demand(utterance, len(needed))) is None:
            cells = to_device(self.frames * len(needed) + columns, scores.device)
            return scores.block(utterance, needed).take(cells)
        result = np.empty(len(columns), np.float32)
        _ask(Acoustics.of(source), self, columns, result)
        return to_device(result, scores.device)


@kernel
def _ask(acoustics: Acoustics, pairs: FramePairs, columns: np.ndarray, result: np.ndarray) -> None:
    (tile, function, context), frame = acoustics, 0
    for index in range(len(columns)):
        while frame < pairs.frames[index]:
            leave_frame(acoustics, frame)
            frame += 1
        column, row = columns[index], frame % len(tile)
        if np.isnan(tile[row, column]):
            call_back(function, (context, frame, pairs.pdfs[index], column))
        result[index] = tile[row, column]


def rescore_lattice(lattice: Lattice, scores: Scores, utterance: slice) -> Lattice:
    graph, acoustic = lattice.graph, np.zeros_like(lattice.acoustic_scores)
    emitting = np.flatnonzero(graph.labels > 0)
    pairs, places = FramePairs.among(
        lattice.frames[graph.sources[emitting]], graph.labels[emitting] - 1
    )
    if len(emitting):
        acoustic[emitting] = to_host(pairs.scores(scores, utterance))[places]
    return replace(lattice, acoustic_scores=acoustic)


def lattice_posteriors(
    lattices: Iterable[Lattice | None], scores: Scores, acoustic_scale: float
) -> Posteriors:
    """From a lattice, or None, for each utterance of the batch."""

    def of_utterance(item: tuple[Lattice, int]) -> FramePosteriors:
        found = frame_posteriors(item[0], acoustic_scale)
        return found._replace(frames=found.frames + item[1])

    items = zip(lattices, offsets_of(scores.lengths), strict=False)
    parts = ordered_map(of_utterance, ((each, start) for each, start in items if each))
    nothing = FramePosteriors(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
    frames, pdfs, weights = map(np.concatenate, zip(nothing, *parts, strict=True))
    return Posteriors.build(frames, pdfs, weights, scores.num_pdfs, scores.device)


class KeptLattices:
    """Gives one batch's posteriors by a search, or by rescoring the lattices of the last one."""

    def __init__(self, engine: Engine, graph: Graph, options: DecodeOptions) -> None:
        self._engine, self._graph, self._options = engine, graph, options
        self._lattices: list[Lattice | None] = []

    def search(self, scores: Scores) -> Posteriors:
        self._lattices = list(self._engine.decode(self._graph, scores, self._options))
        return lattice_posteriors(self._lattices, scores, self._options.acoustic_scale)

    def rescore(self, scores: Scores) -> Posteriors:
        offsets = offsets_of(scores.lengths).tolist()

        def rescored(index: int) -> Lattice | None:
            lattice = self._lattices[index]
            return lattice and rescore_lattice(lattice, scores, slice(*offsets[index : index + 2]))

        lattices = ordered_map(rescored, range(len(self._lattices)))
        return lattice_posteriors(lattices, scores, self._options.acoustic_scale)
