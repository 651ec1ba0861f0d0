"""Routes through asrkit, by the calls that its recipes make."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from asrkit.devices import to_device, to_host
from asrkit.features.config import FeatureConfig
from asrkit.features.extractor import FeatureExtractor
from asrkit.gmm.model import DiagonalGmm
from asrkit.gmm.statistics import GmmStats
from asrkit.graph.graph import Arcs, Graph
from asrkit.lattice.best_path import Weighting, best_paths
from asrkit.lattice.lattice import FramePath
from asrkit.seam import MatrixScores, ModelScores, Posteriors, Scores
from asrkit.search.backends import find_engine
from asrkit.search.config import SearchConfig
from asrkit.search.engine import AlignOptions, DecodeOptions, Engine
from benchmarks.tasks import (
    BestPath,
    FeatureTask,
    Job,
    Mixture,
    Moments,
    ScoringTask,
    SearchTask,
    StatisticsTask,
    Transducer,
)


class Target(NamedTuple):
    """Where our side runs. A task's inputs are on the device before the clock starts."""

    device: torch.device
    backend: str

    def engine(self) -> Engine:
        return find_engine(SearchConfig(backend=self.backend), self.device)

    def job(self, run: Callable[[], Any], read: Callable[[Any], Any]) -> Job:
        """A GPU is still at work when a call returns, so the job waits for it."""

        def run_to_the_end() -> Any:
            result = run()
            if self.device.type == "cuda":
                torch.cuda.synchronize(self.device)
            return result

        return Job(run_to_the_end, read)


CPU = Target(torch.device("cpu"), "native")


def mfcc(task: FeatureTask, target: Target = CPU) -> Job:
    config = FeatureConfig(sample_rate=task.sample_rate, dither=0.0)
    extractor = FeatureExtractor(config).to(target.device)
    waveforms = [to_device(waveform, target.device) for waveform in task.waveforms]
    return target.job(lambda: extractor(waveforms), lambda result: to_host(result[0]))


def score(task: ScoringTask, target: Target = CPU) -> Job:
    model, features = _model(task.mixtures, target), to_device(task.features, target.device)
    return target.job(lambda: model(features), to_host)


def accumulate(task: StatisticsTask, target: Target = CPU) -> Job:
    model, features = _model(task.mixtures, target), to_device(task.features, target.device)
    frames = np.arange(len(features))

    def run() -> GmmStats:
        posteriors = Posteriors.build(frames, task.pdfs, task.weights, model.num_pdfs, model.device)
        statistics = GmmStats.zeros_like(model)
        statistics.accumulate(model, features, posteriors)
        return statistics

    return target.job(run, lambda sums: Moments(to_host(sums.moments), float(sums.log_likelihood)))


def align(task: SearchTask, target: Target = CPU) -> Job:
    engine, scores, beams = target.engine(), _scores(task, target), task.beams
    graphs = [_graph(graph) for graph in task.graphs]
    options = AlignOptions(beams.acoustic_scale, beams.beam, beams.retry_beam)
    return target.job(lambda: list(engine.align(graphs, scores, options)), _reader(task))


def decode(task: SearchTask, target: Target = CPU) -> Job:
    engine, scores = target.engine(), _scores(task, target)
    graph, beams = _graph(task.graphs[0]), task.beams
    options = DecodeOptions(beams.acoustic_scale, beams.beam, beams.lattice_beam, beams.max_active)
    weightings = [Weighting(1 / beams.acoustic_scale, 0.0)]

    def run() -> list[FramePath | None]:
        return [
            best_paths(lattice, weightings)[0]
            if lattice and (lattice.complete or task.allow_partial)
            else None
            for lattice in engine.decode(graph, scores, options)
        ]

    return target.job(run, _reader(task))


def _model(mixtures: Sequence[Mixture], target: Target) -> DiagonalGmm:
    weights, means, variances = (
        to_device(np.concatenate(column), target.device) for column in zip(*mixtures, strict=True)
    )
    sizes = np.array([len(mixture.weights) for mixture in mixtures])
    return DiagonalGmm.from_moments(weights, means, variances, sizes)


def _scores(task: SearchTask, target: Target) -> Scores:
    rows = to_device(np.concatenate(task.utterances), target.device)
    lengths = np.array([len(utterance) for utterance in task.utterances])
    if task.mixtures is None:
        return MatrixScores(rows, lengths)
    return ModelScores(_model(task.mixtures, target), rows, lengths)


def _graph(graph: Transducer) -> Graph:
    """The labels stand in for transition ids, so that an alignment names its pdfs."""
    ids = np.maximum(graph.labels, 0)
    return Graph.build(
        Arcs(graph.sources, graph.destinations, graph.labels, graph.scores, graph.words, ids)
    )


def _reader(task: SearchTask) -> Callable[[list[FramePath | None]], list[BestPath | None]]:
    def read(path: FramePath) -> BestPath:
        total = path.graph_score + task.beams.acoustic_scale * path.acoustic_score
        return BestPath(path.words.tolist(), (path.alignment - 1).tolist(), total)

    return lambda paths: [None if path is None else read(path) for path in paths]
