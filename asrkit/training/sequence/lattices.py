"""The step that makes the training set's denominator lattices, and reading them back."""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asrkit.graph.decoding import decoding_graph
from asrkit.graph.graph import Graph
from asrkit.io.stored import Format
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import offsets_of
from asrkit.lattice.lattice import FramePath, Lattice
from asrkit.model.model import Model
from asrkit.pipeline.cache import Artifact, Cache
from asrkit.pipeline.progress import track
from asrkit.ranks.world import by_leader, is_leader, leader_sum
from asrkit.recognizer.alignment.forced import joined_alignments
from asrkit.seam import Scores
from asrkit.search.engine import DecodeOptions
from asrkit.search.rescoring import rescore_lattice
from asrkit.sequence.config import DenominatorConfig
from asrkit.sequence.denominator import Denominator, Unigram, as_graph, make_denominator
from asrkit.sequence.thinning import thin_alignments
from asrkit.training.alignments import read_alignments, write_alignments
from asrkit.training.config import BeamConfig, RunSettings
from asrkit.training.shards import Shard
from asrkit.training.stages import ALIGNMENT_FOLDER, Trained, Training, gmm_scores

logger = logging.getLogger(__name__)

_VERSION = 4
_INDEX, _INDEX_FILE = Format("asrkit-denominators", 1), "index.safetensors"
# For each utterance. A file is named by its first utterance, and `start` counts 32-bit words.
_ROW = np.dtype(
    [(name, "i8") for name in ("file", "start", "arcs", "states")]
    + [("score", "f8"), ("lacked", "?")]
)

# A shard's scores under a model, in runs of its utterances.
RunScorer = Callable[[Model, Shard], Iterable[tuple[slice, Scores]]]
_Found = tuple[Denominator, bool] | None  # and whether it lacked its reference


class LatticeMaker(NamedTuple):
    """How a stage's lattices, and the alignment that is their reference, are found."""

    search: DenominatorConfig
    align: BeamConfig
    scorer: RunScorer

    @property
    def options(self) -> DecodeOptions:
        own = self.search
        return DecodeOptions(own.acoustic_scale, own.beam, own.lattice_beam, own.max_active)

    def step(self, cache: Cache, run: RunSettings, source: Trained) -> Artifact:
        """The lattices of a finished stage's model, which stages of all criteria share."""

        def work(training: Training) -> None:
            self.write(training, training.workspace.folder)

        settings = {"lattices": self.options._asdict(), "align": asdict(self.align)}
        return source.next_step(cache, run, "denominator lattices", _VERSION, settings, work)

    def write(self, training: Training, folder: Path) -> None:
        model, shards = training.model, training.shards
        size = len(model.language.lexicon.words) + 1
        unigram = Unigram.of_counts(training.sum_over_shards(partial(_count_words, size)))
        words, language, transitions = unigram.graph(), model.language, model.transitions
        graph = by_leader(
            lambda: decoding_graph(words, language, transitions, model.loop_scale).graph
        )
        parts = [
            _write_shard(folder, shard, self._find(training, shard, unigram, graph))
            for shard in track(shards, training.workspace.name, len(shards))
        ]
        training.count_unaligned()
        write_alignments(shards, folder / ALIGNMENT_FOLDER)
        rows = np.concatenate(leader_sum(parts))
        if is_leader():
            _INDEX.write_arrays(folder / _INDEX_FILE, {key: rows[key] for key in _ROW.names or ()})

    def _find(
        self, training: Training, shard: Shard, unigram: Unigram, graph: Graph
    ) -> Iterator[_Found]:
        """Each utterance's lattice. At the end, the shard has the references as its alignment."""
        model = training.model
        paths = []
        rescores = model.acoustic.prefers_rescoring  # an SGMM's GMM finds competitors far sooner

        def finish(scores: Scores, item: tuple[FramePath | None, Lattice | None, slice]) -> _Found:
            path, lattice, frames = item
            if path is None:
                return None
            if lattice is not None:
                lattice = rescore_lattice(lattice, scores, frames) if rescores else lattice
                lattice = thin_alignments(lattice, self.search.acoustic_scale, path.alignment)
            score = path.graph_score + unigram.score(path.words)
            return make_denominator(lattice, path._replace(graph_score=score))

        graphs = shard.graphs(model.language, model.transitions)
        for run, scores in self.scorer(model, shard):
            references = training.align_graphs(self.align, graphs[run], scores)
            paths += references
            searched = gmm_scores(model, shard) if rescores else scores
            lattices = training.engine.decode(graph, searched, self.options)
            spans = map(slice, offsets := offsets_of(scores.lengths).tolist(), offsets[1:])
            items = zip(references, lattices, spans, strict=True)
            yield from ordered_map(partial(finish, scores), items)
        shard.alignment = joined_alignments(paths, shard.lengths)


def _count_words(size: int, shard: Shard) -> np.ndarray:
    """The count of each word in the transcripts, with the ends of sentences as word 0."""
    said = [np.append(words, 0) for words in shard.transcripts if words is not None]
    return np.bincount(np.concatenate([np.zeros(0, int), *said]).astype(int), minlength=size)


def _write_shard(folder: Path, shard: Shard, results: Iterator[_Found]) -> np.ndarray:
    """Write a shard's lattices, too large to send to the leader. Return their rows of the index."""
    first = shard.utterance_range.start
    rows, start = np.zeros(len(shard.names), _ROW), 0
    with (folder / f"{first}.i32").open("wb") as file:
        for index, found in enumerate(results):
            if found is None:
                continue
            (own, frames, _, score), lacked = found
            rows[index] = first, start, own.num_arcs, own.num_states, score, lacked
            start += file.write(np.append(own.arcs, frames).astype("<i4").data) // 4
    return rows


class Denominators:
    """Stored lattices, each read when it is needed. The shards get the references as alignments."""

    def __init__(self, shards: list[Shard], folder: Path) -> None:
        read_alignments(shards, folder / ALIGNMENT_FOLDER)
        self._folder = folder
        self._index = _INDEX.read_arrays(folder / _INDEX_FILE)[0]

    def report(self, stage: str) -> dict[str, int]:
        """Their figures for a stage's report. Also logs how many lacked their reference."""
        arcs, lacked = self._index["arcs"], int(self._index["lacked"].sum())
        count = int((arcs > 0).sum())
        message = "%s: %d of %d lattices lacked their reference, and were given it"
        logger.info(message, stage, lacked, count)
        return {"utterances": count, "without_reference": lacked, "arcs": int(arcs.sum())}

    def read(self, shard: Shard, utterance: int) -> Denominator | None:
        place = shard.utterance_range.start + utterance
        row = {name: values[place].item() for name, values in self._index.items()}
        if not row["arcs"]:
            return None
        path = self._folder / f"{row['file']}.i32"
        cut = 4 * row["arcs"]
        values = np.fromfile(path, "<i4", cut + row["states"], offset=4 * row["start"])
        alignment = shard.alignment[shard.frames_of(utterance)]
        graph = as_graph(values[:cut].reshape(-1, 4), row["states"])
        return Denominator(graph, values[cut:], alignment, row["score"])
