"""The step that makes the training set's denominator lattices, and reading them back."""

from dataclasses import asdict
from functools import partial
from pathlib import Path

import numpy as np

from asrkit.graph.decoding import decoding_graph
from asrkit.graph.graph import Graph
from asrkit.io.stored import Format
from asrkit.lattice.lattice import Lattice
from asrkit.parallel import ordered_map
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.pipeline.progress import track
from asrkit.ragged import offsets_of
from asrkit.ranks.world import by_leader, is_leader, leader_sum
from asrkit.seam import Scores
from asrkit.search.engine import DecodeOptions
from asrkit.search.rescoring import rescore_lattice
from asrkit.sequence.denominator import Denominator, Unigram, as_graph, make_denominator
from asrkit.sequence.thinning import thin_alignments
from asrkit.stages.config import RunConfig
from asrkit.stages.gmm.aligning import align_shard, count_unaligned, gmm_scores
from asrkit.stages.gmm.findings import write_findings
from asrkit.stages.gmm.shard import Shard
from asrkit.stages.gmm.training import BaseTraining
from asrkit.stages.sequence.config import SequenceStageConfig
from asrkit.stages.sequence.trainees import trainee_of
from asrkit.stages.trained import FINDINGS_FOLDER, Trained

_VERSION = 3
_INDEX, _INDEX_FILE = Format("asrkit-denominators", 1), "index.safetensors"
# For each utterance. A file is named by its first utterance, and `start` counts 32-bit words.
_ROW = np.dtype(
    [(name, "i8") for name in ("file", "start", "arcs", "states")]
    + [("score", "f8"), ("lacked", "?")]
)


def make_lattices(
    cache: Cache, run: RunConfig, config: SequenceStageConfig, source: Trained
) -> Artifact:
    """Also leaves the alignment that is their reference. Stages of other criteria share them."""

    def work(workspace: Workspace) -> None:
        training, _ = source.reopen(workspace.name, run)
        model, shards = training.model, training.shards
        trainee, size = (
            trainee_of(model, source.aligned.folder),
            len(model.language.lexicon.words) + 1,
        )
        unigram = Unigram.of_counts(training.sum_over_shards(partial(_count_words, size)))
        setting = unigram.graph(), model.language, model.transitions, model.loop_scale
        graph = by_leader(lambda: decoding_graph(*setting).graph)
        write = partial(_write_shard, training, config, unigram, graph, workspace.folder)
        parts = [
            write(each, trainee.scores(model, each))
            for each in track(shards, workspace.name, len(shards))
        ]
        count_unaligned(training)
        write_findings(shards, workspace.folder / FINDINGS_FOLDER)
        rows = np.concatenate(leader_sum(parts))
        if is_leader():
            _INDEX.write_arrays(
                workspace.folder / _INDEX_FILE, {name: rows[name] for name in _ROW.names or ()}
            )

    inputs = {"lattices": asdict(config.lattices), "align": asdict(config.align)}
    return cache.shared_step("denominator lattices", _VERSION, inputs | source.inputs(run), work)


def _count_words(size: int, shard: Shard) -> np.ndarray:
    """With the ends of sentences as word 0."""
    said = [np.append(words, 0) for words in shard.transcripts if words is not None]
    return np.bincount(np.concatenate([np.zeros(0, int), *said]).astype(int), minlength=size)


def _write_shard(
    training: BaseTraining,
    config: SequenceStageConfig,
    unigram: Unigram,
    graph: Graph,
    folder: Path,
    shard: Shard,
    scores: Scores,
) -> np.ndarray:
    """Each rank writes its own, as they are too large to send to the leader."""
    paths = align_shard(training, config.align, shard, scores)
    # An SGMM's GMM finds the same competitors far sooner.
    options, offsets = DecodeOptions(**asdict(config.lattices)), offsets_of(shard.lengths).tolist()
    lattices = training.engine.decode(graph, gmm_scores(training.model, shard), options)

    def finish(item: tuple[int, Lattice | None]) -> tuple[Denominator, bool] | None:
        index, lattice = item
        if (path := paths[index]) is None:
            return None
        if lattice is not None:
            if training.model.subspace is not None:
                lattice = rescore_lattice(lattice, scores, slice(*offsets[index : index + 2]))
            lattice = thin_alignments(lattice, options.acoustic_scale, path.alignment)
        score = path.graph_score + unigram.score(path.words)
        return make_denominator(lattice, path._replace(graph_score=score))

    rows, start = np.zeros(len(paths), _ROW), 0
    with (folder / f"{shard.first_utterance}.i32").open("wb") as file:
        for index, found in enumerate(ordered_map(finish, enumerate(lattices))):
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

    def figures(self) -> dict[str, int]:
        arcs, lacked = self._index["arcs"], self._index["lacked"]
        return {
            "utterances": int((arcs > 0).sum()),
            "without_reference": int(lacked.sum()),
            "arcs": int(arcs.sum()),
        }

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
