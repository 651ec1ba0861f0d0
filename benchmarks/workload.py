"""A model and some utterances, and the tasks that are made of them."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from lhotse import CutSet

from asrkit.data.corpus import load_waveform
from asrkit.errors import require
from asrkit.features.batch import Batch
from asrkit.gmm.model import DiagonalGmm
from asrkit.graph.graph import Graph
from asrkit.graph.training import training_graphs, with_transitions
from asrkit.recognizer.recognizer import Recognizer
from asrkit.search.engine import AlignOptions
from asrkit.training.stages import gmms_of
from benchmarks import ours
from benchmarks.tasks import Beams, Mixture, ScoringTask, SearchTask, StatisticsTask, Transducer
from benchmarks.timing import solve

STAGE = "tri2"
ALIGNMENT_BEAMS = Beams(*AlignOptions())


@dataclass(frozen=True)
class Workload:
    """`features` and `training_graphs` have an entry for each utterance."""

    mixtures: list[Mixture]
    features: list[np.ndarray]
    training_graphs: list[Transducer]
    hclg: Transducer

    def sample(self, frames: int) -> "Workload":
        """Utterances at even steps, with at most about that many frames."""
        step = -(-sum(map(len, self.features)) // frames)
        graphs = self.training_graphs[::step]
        return replace(self, features=self.features[::step], training_graphs=graphs)

    def scoring(self) -> ScoringTask:
        return ScoringTask(self.mixtures, np.concatenate(self.features))

    def statistics(self) -> StatisticsTask:
        """Of the utterances that can be aligned."""
        paths = solve(ours.align, self.alignment(ALIGNMENT_BEAMS))
        features = [each for each, path in zip(self.features, paths, strict=True) if path]
        pdfs = np.concatenate([path.pdfs for path in paths if path])
        return StatisticsTask(self.mixtures, np.concatenate(features), pdfs, np.ones(len(pdfs)))

    def alignment(self, beams: Beams, scored: bool = False) -> SearchTask:
        return self._search(self.training_graphs, beams, scored)

    def decoding(self, beams: Beams, scored: bool = False) -> SearchTask:
        return self._search([self.hclg] * len(self.features), beams, scored)

    def _search(self, graphs: list[Transducer], beams: Beams, scored: bool) -> SearchTask:
        if not scored:
            return SearchTask(graphs, self.features, self.mixtures, beams)
        ends = np.cumsum([len(each) for each in self.features])
        scores = np.split(solve(ours.score, self.scoring()), ends[:-1])
        return SearchTask(graphs, scores, None, beams)


@dataclass(frozen=True)
class Speech:
    """One set of a finished run, with the beams that the run decodes at."""

    name: str
    waveforms: list[np.ndarray]
    sample_rate: int
    workload: Workload
    beams: Beams


def load_speech(run: Path) -> Speech:
    """The `test` set, or else `dev`, without the utterances that have an unknown word."""
    manifests = {name: run / "data" / f"{name}.cuts.jsonl" for name in ("test", "dev")}
    names = [name for name, path in manifests.items() if path.is_file()]
    require(names, f"{run} has no test or dev set. Give the `out` folder of a finished run.")
    decoder = Recognizer.load(run / STAGE / "model", backend="native")._decoder
    model, search, gmm = decoder.model, decoder.config, gmms_of(decoder.model).gmm
    find, extractor = model.language.lexicon.find, model.extractor

    cuts = sorted(CutSet.from_jsonl(manifests[names[0]]), key=lambda c: c.supervisions[0].speaker)
    cuts = [cut for cut in cuts if all(map(find, cut.supervisions[0].text.split()))]
    waveforms = [load_waveform(cut, extractor.config.sample_rate) for cut in cuts]
    speakers = np.unique([cut.supervisions[0].speaker for cut in cuts], return_inverse=True)[1]
    base, lengths = extractor([torch.from_numpy(waveform) for waveform in waveforms])
    features = model.acoustic.front_end(Batch(base, lengths, speakers)).features.numpy()

    transcripts = [np.array([*map(find, cut.supervisions[0].text.split())], int) for cut in cuts]
    graphs = training_graphs(transcripts, model.language, model.transitions)
    scores = model.transitions.scores(model.loop_scale)
    assert isinstance(gmm, DiagonalGmm)
    workload = Workload(
        mixtures_of(gmm),
        np.split(features, np.cumsum(lengths)[:-1]),
        [transducer_of(with_transitions(graph, scores)) for graph in graphs],
        transducer_of(decoder.graph),
    )
    beams = Beams(1 / search.lm_weight, search.beam, 0.0, search.lattice_beam, search.max_active)
    return Speech(names[0], waveforms, extractor.config.sample_rate, workload, beams)


def mixtures_of(model: DiagonalGmm) -> list[Mixture]:
    columns = (np.split(column.numpy(), model.offsets[1:-1]) for column in model.moments())
    return [Mixture(*parts) for parts in zip(*columns, strict=True)]


def transducer_of(graph: Graph) -> Transducer:
    columns = graph.sources, graph.destinations, graph.labels, graph.scores, graph.words
    return Transducer(graph.num_states, *columns)
