"""The k2 engine: batches of utterances, searched by intersection on the device of their scores."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from asrkit.devices import to_device, to_host
from asrkit.errors import require
from asrkit.graph.epsilons import remove_epsilons
from asrkit.graph.graph import FINAL, Graph
from asrkit.graph.k2_fsa import Fsa
from asrkit.installation import load_k2
from asrkit.lattice.lattice import Lattice, Path
from asrkit.lattice.posteriors import NEGLIGIBLE_POSTERIOR
from asrkit.ragged import offsets_of, ranges
from asrkit.seam import Posteriors, Scores
from asrkit.search.batching import in_batches
from asrkit.search.engine import RETRY_FACTOR, AlignOptions, DecodeOptions
from asrkit.search.k2_lattices import K2Lattices, SearchGraph, without_empty

# Estimates of what k2 holds for each frame: per pdf, and per arc that it may take.
_BYTES_PER_PDF, _BYTES_PER_ARC = 16, 24
# k2 indexes with 32 bits, and every element costs at least the smaller figure above.
_MAX_BUDGET = _BYTES_PER_PDF << 30
_MIN_ACTIVE = 30
_ALIGNMENT_LATTICE_BEAM = 1.0  # only room for rounding, since just the best path is read
_TIE_BREAK = 1e-3

# Makes lattices for some utterances from their k2.DenseFsaVec, in a first attempt or a second.
_Intersect = Callable[[np.ndarray, object, bool], Fsa]


class K2Engine:
    def __init__(self, device: torch.device, memory_mb: int) -> None:
        self._k2, self._device = load_k2(), device
        self._budget = min(memory_mb << 20, _MAX_BUDGET)
        self._prepared: WeakKeyDictionary[Graph, SearchGraph] = WeakKeyDictionary()

    def align(
        self, graphs: Sequence[Graph], scores: Scores, options: AlignOptions
    ) -> Iterator[Path | None]:
        """Training graphs are small, so they are searched whole and the beam plays no part."""
        free = [remove_epsilons(_checked(graph, scores.num_pdfs)) for graph in graphs]

        def intersect(batch: np.ndarray, dense: object, is_retry: bool) -> Fsa:
            fsas = self._upload([free[index].graph for index in batch])
            beam = options.retry_beam if is_retry else _ALIGNMENT_LATTICE_BEAM
            limits = {"max_states": 1 << 30, "max_arcs": 1 << 30}
            return self._k2.intersect_dense(fsas, dense, beam, frame_idx_name="frames", **limits)

        arcs = np.array([graph.num_arcs * _can_end(graph) for graph, _ in free], np.int64)
        paths: dict[int, Path] = {}
        for lattices in self._search(intersect, scores, options.acoustic_scale, arcs):
            chosen = [free[index] for index in lattices.utterances]
            found = lattices.best_paths([c.graph for c in chosen], [c.phrases for c in chosen])
            paths.update(zip(lattices.utterances.tolist(), found, strict=True))
        return map(paths.get, range(len(graphs)))

    def decode(
        self, graph: Graph, scores: Scores, options: DecodeOptions
    ) -> Iterator[Lattice | None]:
        source, found = self._prepare(graph, scores), dict[int, Lattice]()
        for lattices in self._decode(source, scores, options):
            found.update(zip(lattices.utterances.tolist(), lattices.to_host(source), strict=True))
        return (found.pop(index, None) for index in range(len(scores.lengths)))

    def best_paths(
        self, graph: Graph, scores: Scores, options: DecodeOptions, word_penalty: float
    ) -> Iterator[Path | None]:
        source, paths = self._prepare(graph, scores), dict[int, Path]()
        for lattices in self._decode(source, scores, options):
            fsas, count = lattices.fsas, len(lattices.utterances)
            fsas.scores = fsas.scores - word_penalty * fsas.num_words - _TIE_BREAK * fsas.is_twin
            found = lattices.best_paths([source.graph] * count, [source.phrases] * count)
            paths.update(zip(lattices.utterances.tolist(), found, strict=True))
        return map(paths.get, range(len(scores.lengths)))

    def posteriors(self, graph: Graph, scores: Scores, options: DecodeOptions) -> Posteriors:
        starts = offsets_of(scores.lengths)
        stride = max(int(starts[-1]), 1)
        keys, weights = [torch.zeros(0, dtype=torch.int64, device=self._device)], []
        weights.append(torch.zeros(0, device=self._device))
        for lattices in self._decode(self._prepare(graph, scores), scores, options):
            frames, pdfs, arc_weights = lattices.posteriors(starts)
            distinct, inverse = torch.unique(pdfs * stride + frames, return_inverse=True)
            sums = arc_weights.new_zeros(len(distinct)).index_add_(0, inverse, arc_weights)
            keys.append(distinct[sums >= NEGLIGIBLE_POSTERIOR])
            weights.append(sums[sums >= NEGLIGIBLE_POSTERIOR])
        ordered, order = torch.cat(keys).sort()
        pdfs = torch.div(ordered, stride, rounding_mode="floor")
        counts = to_host(torch.bincount(pdfs, minlength=scores.num_pdfs))
        return Posteriors(ordered % stride, torch.cat(weights)[order], counts)

    def _prepare(self, graph: Graph, scores: Scores) -> SearchGraph:
        _checked(graph, scores.num_pdfs)
        if graph not in self._prepared:
            free, phrases = remove_epsilons(graph)
            fsas = self._upload([free]) if _can_end(free) else None
            if fsas is not None:
                words = phrases.spell_out(free.words)[0] * (free.words != 0)
                fsas.num_words = to_device(words.astype(np.int32), self._device)
                fsas.is_twin = to_device(_later_twins(free), self._device)
            # A copy, since an entry that held its own key would never be dropped.
            self._prepared[graph] = SearchGraph(replace(free), phrases, fsas)
        return self._prepared[graph]

    def _upload(self, graphs: list[Graph]) -> Fsa:
        fsas = self._k2.create_fsa_vec([self._k2.Fsa(torch.tensor(g.arcs)) for g in graphs])
        counts = np.array([graph.num_arcs for graph in graphs])
        fsas.arc_ids = torch.from_numpy(ranges(np.zeros_like(counts), counts).astype(np.int32))
        return fsas.to(self._device)

    def _decode(
        self, source: SearchGraph, scores: Scores, options: DecodeOptions
    ) -> Iterator[K2Lattices]:
        def intersect(_: np.ndarray, dense: object, is_retry: bool) -> Fsa:
            wider = RETRY_FACTOR if is_retry else 1
            most = min(wider * options.max_active, 1 << 30)
            beams = wider * options.beam, max(options.lattice_beam, 0.01 * wider)
            return self._k2.intersect_dense_pruned(
                source.fsas,
                dense,
                *beams,
                min(_MIN_ACTIVE, most - 1),
                most,
                frame_idx_name="frames",
            )

        graph = source.graph
        active = graph.num_arcs * min(options.max_active / graph.num_states, 1) * _can_end(graph)
        arcs = np.full(len(scores.lengths), int(np.ceil(active)))
        return self._search(intersect, scores, options.acoustic_scale, arcs)

    def _search(
        self, intersect: _Intersect, scores: Scores, scale: float, arcs: np.ndarray
    ) -> Iterator[K2Lattices]:
        """Lattices for utterances that have frames and `arcs` to take. Empty ones are retried."""
        lengths = scores.lengths
        costs = lengths * (_BYTES_PER_PDF * scores.num_pdfs + _BYTES_PER_ARC * arcs)
        waiting = (lengths > 0) & (arcs > 0)
        for is_retry in (False, True):
            chosen = np.flatnonzero(waiting)
            work = partial(self._intersect_batch, intersect, scores, scale, is_retry, chosen)
            budget = self._budget // (RETRY_FACTOR if is_retry else 1)
            for _, lattices in in_batches(work, lengths[chosen], costs[chosen], budget):
                if lattices is not None:
                    waiting[lattices.utterances] = False
                    yield lattices

    def _intersect_batch(
        self,
        intersect: _Intersect,
        scores: Scores,
        scale: float,
        is_retry: bool,
        chosen: np.ndarray,
        positions: np.ndarray,
    ) -> K2Lattices | None:
        batch = chosen[positions]
        lengths = scores.lengths[batch]
        matrix = scores.block(ranges(offsets_of(scores.lengths)[batch], lengths))
        starts = offsets_of(lengths)[:-1]
        segments = np.column_stack([np.zeros_like(starts), starts, lengths]).astype(np.int32)
        dense = self._k2.DenseFsaVec(_for_k2(matrix, scale), torch.from_numpy(segments))
        fsas = intersect(batch, dense, is_retry)
        owners = fsas.arcs.row_ids(1)[fsas.arcs.row_ids(2).long()].long()
        rows = (to_device(starts, matrix.device)[owners] + fsas.frames).clamp(max=len(matrix) - 1)
        labels = fsas.labels.long()
        fsas.acoustic = matrix[rows, (labels - 1).clamp(min=0)].masked_fill(labels == FINAL, 0)
        return without_empty(fsas, batch)


def _for_k2(matrix: Tensor, scale: float) -> Tensor:
    """[1, frames, 1 + pdfs]. k2 sums in float32, so each frame's best is moved to zero."""
    finite = matrix.float().nan_to_num(nan=-torch.inf, neginf=-torch.inf)
    shifted = (finite - finite.amax(1, keepdim=True).clamp(min=-1e30)).mul_(scale)
    return torch.nn.functional.pad(shifted, (1, 0), value=-torch.inf)[None]


def _later_twins(graph: Graph) -> np.ndarray:
    """1 for an arc that differs from an earlier one only in its word.

    Equally likely homophones tie exactly, and the native engine takes the first.
    """
    twins = np.ones(graph.num_arcs, np.int32)
    twins[np.unique(graph.arcs.view("V16")[:, 0], return_index=True)[1]] = 0
    return twins


def _can_end(graph: Graph) -> bool:
    return bool((graph.labels == FINAL).any())


def _checked(graph: Graph, num_pdfs: int) -> Graph:
    """k2 would read other memory for a label that the scores do not have."""
    require(
        graph.labels.max(initial=0) <= num_pdfs and (graph.scores < np.inf).all(),
        "the graph is damaged, or was built for a model with more pdfs. Build it again.",
    )
    return graph
