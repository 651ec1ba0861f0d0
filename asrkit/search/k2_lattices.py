"""A batch of lattices that k2 made, and what can be read from it on its device."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_device, to_host
from asrkit.graph.epsilons import EpsilonFree
from asrkit.graph.graph import FINAL, Graph
from asrkit.graph.k2_fsa import Fsa
from asrkit.installation import load_k2
from asrkit.kernels.ragged import offsets_of, ranges, rows_of
from asrkit.lattice.lattice import FramePath, Lattice
from asrkit.seam import MatrixScores, Scores
from asrkit.search.k2_graphs import arc_owners
from asrkit.search.unfolding import unfolded_lattice, unfolded_path

# A scaled score counts as at most this far below its frame's best. Otherwise one poor frame leaves
# float32 totals too coarse for any beam.
_SCORE_FLOOR = -1e4


class K2Lattices(NamedTuple):
    """Lattices of which none is empty, since an empty one can crash k2's algorithms.

    Each arc has `arc_ids` into its utterance's graph, `frames` within its utterance, and unscaled
    `acoustic` scores. Only the results leave the device, and only when the batch is done.
    """

    fsas: Fsa
    utterances: np.ndarray

    def best_paths(
        self, sources: list[EpsilonFree], transition_scores: np.ndarray | None
    ) -> list[FramePath]:
        best = load_k2().shortest_path(self.fsas, use_double_scores=True)
        cuts = _arc_offsets(best)[1:-1]
        columns = (np.split(to_host(column), cuts) for column in (best.arc_ids, best.acoustic))
        return [
            unfolded_path(source, arcs, float(acoustic.sum(dtype=np.float64)), transition_scores)
            for source, arcs, acoustic in zip(sources, *columns, strict=True)
        ]

    def occupancies(self, scores: MatrixScores) -> list[tuple[Tensor, Tensor]]:
        """Each lattice's log total [1] at an acoustic scale of 1, and its [frames, pdfs]."""
        fsas, lengths = self.fsas, scores.lengths[self.utterances]
        weights = fsas.get_arc_post(use_double_scores=True, log_semiring=True).exp().float()
        rows = _rows(fsas, offsets_of(lengths)[:-1]).clamp(max=lengths.sum() - 1)
        cells = rows, (fsas.labels.long() - 1).clamp(min=0)
        sums = weights.new_zeros((lengths.sum(), scores.num_pdfs))
        sums.index_put_(cells, weights * (fsas.labels > 0), accumulate=True)
        totals = fsas.get_tot_scores(use_double_scores=True, log_semiring=True)
        # k2 was given each frame's scores less their best.
        own = scores.block(ranges(offsets_of(scores.lengths)[self.utterances], lengths))
        bests = own.nan_to_num(nan=-torch.inf).amax(1).double()
        totals = totals.index_add(0, to_device(rows_of(lengths), bests.device), bests)
        return list(zip(totals.split(1), sums.split(lengths.tolist()), strict=True))

    def to_host(self, source: EpsilonFree) -> list[Lattice]:
        fsas, cuts = self.fsas, _arc_offsets(self.fsas)[1:-1]
        columns = fsas.arcs.values(), fsas.arc_ids, fsas.frames, fsas.acoustic
        parts = zip(*(np.split(to_host(column), cuts) for column in columns), strict=True)
        return [_lattice(source, *part) for part in parts]


def intersect_batch(
    intersect: Callable[[object], Fsa], scores: Scores, scale: float, utterances: np.ndarray
) -> K2Lattices | None:
    """Give `intersect` the k2.DenseFsaVec of these utterances. None if no lattice has a path."""
    lengths = scores.lengths[utterances]
    matrix = scores.block(ranges(offsets_of(scores.lengths)[utterances], lengths))
    starts = offsets_of(lengths)[:-1]
    segments = np.column_stack([np.zeros_like(starts), starts, lengths]).astype(np.int32)
    fsas = intersect(load_k2().DenseFsaVec(_for_k2(matrix, scale), torch.from_numpy(segments)))
    rows, labels = _rows(fsas, starts).clamp(max=len(matrix) - 1), fsas.labels.long()
    fsas.acoustic = matrix[rows, (labels - 1).clamp(min=0)].masked_fill(labels == FINAL, 0)
    return _without_empty(fsas, utterances)


def _for_k2(matrix: Tensor, scale: float) -> Tensor:
    """[1, frames, 1 + pdfs]. k2 sums in float32, so each frame's best is moved to zero."""
    shifted = matrix.float().nan_to_num(nan=-torch.inf, neginf=-torch.inf)
    impossible = shifted.isneginf()
    shifted.sub_(shifted.amax(1, keepdim=True)).mul_(scale).clamp_(min=_SCORE_FLOOR)
    shifted.masked_fill_(impossible, -torch.inf)
    return torch.nn.functional.pad(shifted, (1, 0), value=-torch.inf)[None]


def _rows(fsas: Fsa, starts: np.ndarray) -> Tensor:
    """The frame of each arc in a batch whose utterances have these starts."""
    owners = arc_owners(fsas)
    return to_device(starts, owners.device)[owners] + fsas.frames


def _without_empty(fsas: Fsa, utterances: np.ndarray) -> K2Lattices | None:
    k2 = load_k2()
    if fsas.num_arcs == 0:
        return None
    fsas = k2.connect(fsas)
    found = np.flatnonzero(np.diff(_arc_offsets(fsas))).astype(np.int32)
    if len(found) == 0:
        return None
    if len(found) < len(utterances):
        fsas = k2.index_fsa(fsas, to_device(found, fsas.device))
    return K2Lattices(k2.top_sort(fsas), utterances[found])


def _arc_offsets(fsas: Fsa) -> np.ndarray:
    return to_host(torch.take(fsas.arcs.row_splits(2), fsas.arcs.row_splits(1).long()))


def _lattice(
    source: EpsilonFree, arcs: np.ndarray, ids: np.ndarray, times: np.ndarray, acoustic: np.ndarray
) -> Lattice:
    arcs = arcs.copy()
    arcs.view(np.float32)[:, 3] = source.graph.scores[ids]
    num_states = int(arcs[:, 1].max()) + 1
    graph = Graph(arcs, source.graph.words[ids], source.graph.transition_ids[ids], num_states)
    frames = np.zeros(num_states, np.int32)
    frames[graph.destinations] = times + (graph.labels != FINAL)
    return unfolded_lattice(Lattice(graph, acoustic, frames, complete=True), source.phrases)
