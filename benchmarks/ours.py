"""Routes through asrkit, by the calls that its recipes make."""

from collections.abc import Callable, Sequence

import numpy as np
import torch

from asrkit.features.config import FeatureConfig
from asrkit.features.extractor import FeatureExtractor
from asrkit.gmm.model import DiagonalGmm
from asrkit.gmm.statistics import GmmStats
from asrkit.graph.graph import Arcs, Graph
from asrkit.lattice.best_path import Weighting, best_paths
from asrkit.lattice.lattice import Path
from asrkit.seam import MatrixScores, ModelScores, Posteriors, Scores
from asrkit.search.engine import AlignOptions, DecodeOptions
from asrkit.search.native import NativeEngine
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


def mfcc(task: FeatureTask) -> Job:
    extractor = FeatureExtractor(FeatureConfig(sample_rate=task.sample_rate, dither=0.0))
    waveforms = [torch.from_numpy(waveform) for waveform in task.waveforms]
    return Job(lambda: extractor(waveforms), lambda result: result[0].numpy())


def score(task: ScoringTask) -> Job:
    model, features = _model(task.mixtures), torch.from_numpy(task.features)
    return Job(lambda: model(features), torch.Tensor.numpy)


def accumulate(task: StatisticsTask) -> Job:
    model, features = _model(task.mixtures), torch.from_numpy(task.features)
    frames = np.arange(len(features))

    def run() -> GmmStats:
        posteriors = Posteriors.build(frames, task.pdfs, task.weights, model.num_pdfs, model.device)
        statistics = GmmStats.zeros_like(model)
        statistics.accumulate(model, features, posteriors)
        return statistics

    return Job(run, lambda result: Moments(result.moments.numpy(), float(result.log_likelihood)))


def align(task: SearchTask) -> Job:
    engine, scores, beams = NativeEngine(), _scores(task), task.beams
    graphs = [_graph(graph) for graph in task.graphs]
    options = AlignOptions(beams.acoustic_scale, beams.beam, beams.retry_beam)
    return Job(lambda: list(engine.align(graphs, scores, options)), _reader(task))


def decode(task: SearchTask) -> Job:
    engine, scores, graph, beams = NativeEngine(), _scores(task), _graph(task.graphs[0]), task.beams
    options = DecodeOptions(beams.acoustic_scale, beams.beam, beams.lattice_beam, beams.max_active)
    weightings = [Weighting(1 / beams.acoustic_scale, 0.0)]

    def run() -> list[Path | None]:
        return [
            best_paths(lattice, weightings)[0] if lattice and lattice.complete else None
            for lattice in engine.decode(graph, scores, options)
        ]

    return Job(run, _reader(task))


def _model(mixtures: Sequence[Mixture]) -> DiagonalGmm:
    weights, means, variances = (
        torch.from_numpy(np.concatenate(column)) for column in zip(*mixtures, strict=True)
    )
    sizes = np.array([len(mixture.weights) for mixture in mixtures])
    return DiagonalGmm.from_moments(weights, means, variances, sizes)


def _scores(task: SearchTask) -> Scores:
    rows = torch.from_numpy(np.concatenate(task.utterances))
    lengths = np.array([len(utterance) for utterance in task.utterances])
    if task.mixtures is None:
        return MatrixScores(rows, lengths)
    return ModelScores(_model(task.mixtures), rows, lengths)


def _graph(graph: Transducer) -> Graph:
    """The labels stand in for transition ids, so that an alignment names its pdfs."""
    ids = np.maximum(graph.labels, 0)
    return Graph.build(
        Arcs(graph.sources, graph.destinations, graph.labels, graph.scores, graph.words, ids)
    )


def _reader(task: SearchTask) -> Callable[[list[Path | None]], list[BestPath | None]]:
    def read(path: Path) -> BestPath:
        total = path.graph_score + task.beams.acoustic_scale * path.acoustic_score
        return BestPath(path.words.tolist(), (path.alignment - 1).tolist(), total)

    return lambda paths: [None if path is None else read(path) for path in paths]
