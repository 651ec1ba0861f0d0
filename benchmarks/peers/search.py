"""Alignment and decoding by kaldi-decoder and kaldi-hmm-gmm.

Their decodables that take `pdf + 1` labels have no acoustic scale. So graph costs and beams are
divided by it, which is the same search, and totals are multiplied by it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import numpy as np

from benchmarks.peers.gmm import acoustic_model, diagonal_gmm, log_sum
from benchmarks.peers.process import libraries
from benchmarks.tasks import Beams, BestPath, Job, SearchTask, Transducer

_BEAM_DELTA = 0.5  # Kaldi's default


def faster_decoder(
    task: SearchTask, library: Literal["decoder", "hmm_gmm"], lazy: bool = False
) -> Job:
    """Best paths. Only kaldi-hmm-gmm can be `lazy`, and score a pdf when the search reaches it."""
    peer, beams = getattr(libraries(), library), task.beams
    graphs, decodable = _graphs(task), _decodables(task, peer, lazy)
    widths = sorted({beams.beam, max(beams.beam, beams.retry_beam)})
    attempts = [peer.FasterDecoderOptions(**_pruning(beams, width)) for width in widths]

    def search(utterance: int) -> Any:
        scores = decodable(utterance)
        for options in attempts:
            decoder = peer.FasterDecoder(graphs[utterance], options)
            decoder.decode(scores)
            if decoder.reached_final():
                return decoder.get_best_path()[1]
        return None

    def read(chain: Any) -> BestPath | None:
        if chain is None:
            return None
        _, labels, words, cost = libraries().fst.get_linear_symbol_sequence(chain)
        return _path(labels, words, -cost.value1 - cost.value2, beams)

    return _for_each_utterance(search, read, task)


def lattice_faster_decoder(task: SearchTask, lazy: bool = False) -> Job:
    """Best paths through pruned state-level lattices, which like ours are not determinized."""
    peer, beams = libraries().hmm_gmm, task.beams
    [graph, *_], decodable = _graphs(task), _decodables(task, peer, lazy)
    config = peer.LatticeFasterDecoderConfig(
        **_pruning(beams, beams.beam),
        lattice_beam=beams.lattice_beam / beams.acoustic_scale,
        determinize_lattice=False,
    )
    decoder, unused = peer.LatticeFasterDecoderStdConstFst(graph, config), peer.TransitionModel()

    # The decoder does not own its graph, so the default argument keeps that alive.
    def search(utterance: int, _graph: Any = graph) -> Any:
        scores = decodable(utterance)
        arguments = decoder, scores, unused, str(utterance), task.allow_partial
        return peer.decode_utterance_lattice_faster(*arguments)

    def read(result: Any) -> BestPath | None:
        found, labels, words, total = result
        return _path(labels, words, total, beams) if found else None

    return _for_each_utterance(search, read, task)


def _pruning(beams: Beams, width: float) -> dict[str, float]:
    return {
        "beam": width / beams.acoustic_scale,
        "beam_delta": _BEAM_DELTA / beams.acoustic_scale,
        "max_active": beams.max_active,
        "min_active": 0,  # asrkit has no such floor, and it would be extra work for the peer
    }


def _graphs(task: SearchTask) -> list[Any]:
    distinct = {id(graph): graph for graph in task.graphs}
    built = {key: _const_fst(graph, task.beams.acoustic_scale) for key, graph in distinct.items()}
    return [built[id(graph)] for graph in task.graphs]


def _const_fst(graph: Transducer, acoustic_scale: float) -> Any:
    """Built arc by arc, so that it owes nothing to asrkit's own converter."""
    kaldifst = libraries().fst
    fst = kaldifst.StdVectorFst()
    for _ in range(graph.num_states):
        fst.add_state()
    fst.start = 0
    costs = -graph.scores / acoustic_scale
    columns = graph.sources, graph.destinations, graph.labels, graph.words, costs
    for source, destination, label, word, cost in zip(*(c.tolist() for c in columns), strict=True):
        if label < 0:
            fst.set_final(source, min(cost, fst.final(source).value))
        else:
            fst.add_arc(source, kaldifst.StdArc(label, word, cost, destination))
    return kaldifst.StdConstFst(fst)


def _decodables(task: SearchTask, peer: Any, lazy: bool) -> Callable[[int], Any]:
    """Gives an utterance's decodable. All scoring is left until that is called."""
    if task.mixtures is None:
        return [peer.DecodableCtc(scores) for scores in task.utterances].__getitem__
    if lazy:
        on_demand = partial(peer.DecodableAmDiagGmmUnmapped, acoustic_model(task.mixtures))
        return lambda utterance: on_demand(task.utterances[utterance])
    gmms = [diagonal_gmm(mixture) for mixture in task.mixtures]
    used = [(np.unique(graph.labels[graph.labels > 0]) - 1).tolist() for graph in task.graphs]

    def score_ahead(utterance: int) -> Any:
        features = task.utterances[utterance]
        scores = np.zeros((len(features), len(gmms)), np.float32)
        for pdf in used[utterance]:
            scores[:, pdf] = log_sum(gmms[pdf].log_likelihoods_matrix(features))
        return peer.DecodableCtc(scores)

    return score_ahead


def _path(labels: list[int], words: list[int], total: float, beams: Beams) -> BestPath:
    return BestPath(words, [label - 1 for label in labels], total * beams.acoustic_scale)


def _for_each_utterance(
    search: Callable[[int], Any], read: Callable[[Any], BestPath | None], task: SearchTask
) -> Job:
    return Job(
        lambda: [search(utterance) for utterance in range(len(task.utterances))],
        lambda results: [read(result) for result in results],
    )
