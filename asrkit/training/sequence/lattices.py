"""The step that makes the training set's denominator lattices, and reading them back."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asrkit.acoustic.network import NetworkSystem
from asrkit.devices import batch_frames
from asrkit.graph.decoding import decoding_graph
from asrkit.graph.graph import Graph
from asrkit.io.stored import Format
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import group_rows, offsets_of
from asrkit.lattice.lattice import Lattice
from asrkit.lattice.lattice import Path as Reference
from asrkit.nnet.scores import NetworkScores
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.pipeline.progress import track
from asrkit.ranks.world import by_leader, is_leader, leader_sum
from asrkit.recognizer.alignment.forced import joined_alignments
from asrkit.seam import MatrixScores, Scores
from asrkit.search.engine import DecodeOptions
from asrkit.search.rescoring import rescore_lattice
from asrkit.sequence.config import DenominatorConfig
from asrkit.sequence.denominator import Denominator, Unigram, as_graph, make_denominator
from asrkit.sequence.thinning import thin_alignments
from asrkit.training.aligning import align_graphs, count_unaligned, gmm_scores
from asrkit.training.alignments import write_findings
from asrkit.training.config import BeamConfig, RunSettings
from asrkit.training.nnet.speech import network_scores
from asrkit.training.sequence.trainees import trainee_of
from asrkit.training.shards import Shard
from asrkit.training.stages import FINDINGS_FOLDER, Trained
from asrkit.training.state import Training

logger = logging.getLogger(__name__)

_VERSION = 4
_INDEX, _INDEX_FILE = Format("asrkit-denominators", 1), "index.safetensors"
# For each utterance. A file is named by its first utterance, and `start` counts 32-bit words.
_ROW = np.dtype(
    [(name, "i8") for name in ("file", "start", "arcs", "states")]
    + [("score", "f8"), ("lacked", "?")]
)
_KEPT_SCORES_A_FRAME = 700  # for each of `batch_frames`: 280 MB on a CPU

_Found = tuple[Denominator, bool] | None  # and whether it lacked its reference


def make_lattices(
    cache: Cache, run: RunSettings, search: DenominatorConfig, align: BeamConfig, source: Trained
) -> Artifact:
    """Stages of other criteria share them."""

    def work(workspace: Workspace) -> None:
        training, _ = source.reopen(workspace.name, run)
        model = training.model
        is_network = isinstance(model.acoustic, NetworkSystem)
        score = network_scores if is_network else trainee_of(model, source.aligned.folder).scores
        scores = (score(model, shard) for shard in training.shards)
        write_lattices(workspace.name, training, search, align, scores, workspace.folder)

    inputs = {"lattices": _options(search)._asdict(), "align": asdict(align)}
    return cache.shared_step("denominator lattices", _VERSION, inputs | source.inputs(run), work)


def write_lattices(
    name: str,
    training: Training,
    search: DenominatorConfig,
    align: BeamConfig,
    scores: Iterable[Scores],
    folder: Path,
) -> None:
    """From each shard's `scores`. Also leaves the alignment that is their reference."""
    model, shards = training.model, training.shards
    size = len(model.language.lexicon.words) + 1
    unigram = Unigram.of_counts(training.sum_over_shards(partial(_count_words, size)))
    setting = unigram.graph(), model.language, model.transitions, model.loop_scale
    graph = by_leader(lambda: decoding_graph(*setting).graph)
    finder = _Finder(training, align, _options(search), unigram, graph)
    parts = [
        _write_shard(folder, shard, finder.of_shard(shard, own))
        for shard, own in track(zip(shards, scores, strict=True), name, len(shards))
    ]
    count_unaligned(training)
    write_findings(shards, folder / FINDINGS_FOLDER)
    rows = np.concatenate(leader_sum(parts))
    if is_leader():
        _INDEX.write_arrays(folder / _INDEX_FILE, {key: rows[key] for key in _ROW.names or ()})


def _options(config: DenominatorConfig) -> DecodeOptions:
    return DecodeOptions(config.acoustic_scale, config.beam, config.lattice_beam, config.max_active)


def _count_words(size: int, shard: Shard) -> np.ndarray:
    """With the ends of sentences as word 0."""
    said = [np.append(words, 0) for words in shard.transcripts if words is not None]
    return np.bincount(np.concatenate([np.zeros(0, int), *said]).astype(int), minlength=size)


class _Finder(NamedTuple):
    training: Training
    align: BeamConfig
    options: DecodeOptions
    unigram: Unigram
    graph: Graph

    def of_shard(self, shard: Shard, scores: Scores) -> Iterator[_Found]:
        """Once this has run to its end, the shard has the references as its alignment."""
        model, paths = self.training.model, []
        graphs = shard.graphs(model.language, model.transitions)
        for run, own in _in_runs(scores):
            references = align_graphs(self.training, self.align, graphs[run], own)
            paths += references
            # An SGMM's GMM finds the same competitors far sooner.
            searched = (
                gmm_scores(self.training.gmms, shard) if model.acoustic.prefers_rescoring else own
            )
            lattices = self.training.engine.decode(self.graph, searched, self.options)
            spans = map(slice, offsets := offsets_of(own.lengths).tolist(), offsets[1:])
            items = zip(references, lattices, spans, strict=True)
            yield from ordered_map(partial(self._finish, own), items)
        shard.alignment = joined_alignments(paths, shard.lengths)

    def _finish(
        self, scores: Scores, item: tuple[Reference | None, Lattice | None, slice]
    ) -> _Found:
        path, lattice, frames = item
        if path is None:
            return None
        if lattice is not None:
            if self.training.model.acoustic.prefers_rescoring:
                lattice = rescore_lattice(lattice, scores, frames)
            lattice = thin_alignments(lattice, self.options.acoustic_scale, path.alignment)
        score = path.graph_score + self.unigram.score(path.words)
        return make_denominator(lattice, path._replace(graph_score=score))


def _in_runs(scores: Scores) -> Iterator[tuple[slice, Scores]]:
    """Of utterances. A network's scores are computed once, for the alignment and the search."""
    if not isinstance(scores, NetworkScores):
        yield slice(None), scores
        return
    offsets = offsets_of(scores.lengths).tolist()
    kept = _KEPT_SCORES_A_FRAME * batch_frames(scores.device)
    for run in group_rows(scores.lengths, kept // scores.num_pdfs):
        matrix = scores.block(slice(offsets[run.start], offsets[run.stop]))
        yield run, MatrixScores(matrix, scores.lengths[run])


def _write_shard(folder: Path, shard: Shard, results: Iterator[_Found]) -> np.ndarray:
    """Each rank writes its own, as they are too large to send to the leader."""
    rows, start = np.zeros(len(shard.names), _ROW), 0
    with (folder / f"{shard.first_utterance}.i32").open("wb") as file:
        for index, found in enumerate(results):
            if found is None:
                continue
            (own, frames, _, score), lacked = found
            rows[index] = shard.first_utterance, start, own.num_arcs, own.num_states, score, lacked
            start += file.write(np.append(own.arcs, frames).astype("<i4").data) // 4
    return rows


class Denominators:
    """Each is read when it is needed, and not kept."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._index = folder, _INDEX.read_arrays(folder / _INDEX_FILE)[0]

    def report(self, stage: str) -> dict[str, int]:
        """Also says how many lacked their reference."""
        arcs, lacked = self._index["arcs"], int(self._index["lacked"].sum())
        count = int((arcs > 0).sum())
        message = "%s: %d of %d lattices lacked their reference, and were given it"
        logger.info(message, stage, lacked, count)
        return {"utterances": count, "without_reference": lacked, "arcs": int(arcs.sum())}

    def read(self, shard: Shard, utterance: int) -> Denominator | None:
        """The shard must have the alignment that was left with them."""
        row = {
            name: values[shard.first_utterance + utterance].item()
            for name, values in self._index.items()
        }
        if not row["arcs"]:
            return None
        path, cut = self._folder / f"{row['file']}.i32", 4 * row["arcs"]
        values = np.fromfile(path, "<i4", cut + row["states"], offset=4 * row["start"])
        first = int(shard.lengths[:utterance].sum())
        alignment = shard.alignment[first : first + shard.lengths[utterance]]
        graph = as_graph(values[:cut].reshape(-1, 4), row["states"])
        return Denominator(graph, values[cut:], alignment, row["score"])
