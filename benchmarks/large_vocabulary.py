"""Errors against time, of our lattice search and of Kaldi's, on one large graph.

Both get the same log-likelihoods and one thread, and make pruned state-level lattices.
"""

import argparse
import time
from concurrent.futures import Executor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from lhotse import CutSet

from asrkit.data.corpus import load_waveform
from asrkit.decoding.decoder import Decoder
from asrkit.errors import AsrkitError
from asrkit.features.batch import Batch
from asrkit.kernels.parallel import thread_budget
from asrkit.recognizer.recognizer import Recognizer
from asrkit.scoring.error_rate import count_errors, total
from benchmarks import ours
from benchmarks.commands import exit_on_error
from benchmarks.peers import search
from benchmarks.peers.process import NO_DECODERS, has_decoders, peer_process
from benchmarks.tasks import Beams, BestPath, Route, SearchTask
from benchmarks.workload import transducer_of

_BEAMS = (8.0, 9.0, 10.0, 11.0, 12.0, 14.0, 16.0)
_NAMES = "asrkit", "kaldi-hmm-gmm LatticeFasterDecoder"


class Point(NamedTuple):
    beam: float
    real_time: float
    wer: float


class Sample(NamedTuple):
    decoder: Decoder
    scores: list[np.ndarray]
    references: list[list[str]]


def load_sample(run: Path, stage: str, name: str, utterances: int) -> Sample:
    """Utterances at even steps. Each is adapted to with the others of its speaker among them."""
    decoder = Recognizer.load(run / stage / "model")._decoder
    cuts = list(CutSet.from_jsonl(run / "data" / f"{name}.cuts.jsonl"))
    cuts.sort(key=lambda cut: cut.supervisions[0].speaker)
    cuts = cuts[:: max(len(cuts) // utterances, 1)]
    extractor = decoder.model.extractor
    rate = extractor.config.sample_rate
    base, lengths = extractor([torch.from_numpy(load_waveform(cut, rate)) for cut in cuts])
    speakers = np.unique([cut.supervisions[0].speaker for cut in cuts], return_inverse=True)[1]
    matrix = decoder.scores(Batch(base, lengths, speakers))[0].block(slice(None)).numpy()
    references = [cut.supervisions[0].text.split() for cut in cuts]
    return Sample(decoder, np.split(matrix, np.cumsum(lengths)[:-1]), references)


def sweep(route: Route, task: SearchTask) -> list[tuple[float, list[BestPath | None]]]:
    """Seconds and results at each beam, after one utterance to warm up."""
    route(task._replace(utterances=task.utterances[:1])).run()
    results = []
    for beam in _BEAMS:
        job = route(task._replace(beams=task.beams._replace(beam=beam)))
        start = time.process_time()
        found = job.run()
        results.append((time.process_time() - start, job.read(found)))
    return results


def measure(sample: Sample, peers: Executor) -> dict[str, list[Point]]:
    decoder, config = sample.decoder, sample.decoder.config
    beams = Beams(1 / config.lm_weight, config.beam, 0.0, config.lattice_beam, config.max_active)
    graphs = [transducer_of(decoder.graph)] * len(sample.scores)
    task = SearchTask(graphs, sample.scores, None, beams, allow_partial=True)
    seconds = sum(map(len, sample.scores)) * decoder.header.frame_seconds

    def wer(paths: list[BestPath | None]) -> float:
        words = (decoder.header.spell(np.array(p.words if p else [], int)) for p in paths)
        return total(map(count_errors, sample.references, words)).wer

    sweeps = (
        sweep(ours.decode, task),
        peers.submit(sweep, search.lattice_faster_decoder, task).result(),
    )
    return {
        name: [Point(b, t / seconds, wer(p)) for b, (t, p) in zip(_BEAMS, results, strict=True)]
        for name, results in zip(_NAMES, sweeps, strict=True)
    }


def report(curves: dict[str, list[Point]]) -> str:
    """The last column sets each of the peer's points beside our quickest that is no worse."""
    lines = ["| Beam | asrkit WER | × real time | Peer WER | × real time | Faster at its WER |"]
    lines.append("|---" * 6 + "|")
    for own, peer in zip(*curves.values(), strict=True):
        times = [point.real_time for point in curves[_NAMES[0]] if point.wer <= peer.wer]
        lead = f"{peer.real_time / min(times):.1f}×" if times else "not reached"
        cells = (f"{point.wer:.2f} | {point.real_time:.4f}" for point in (own, peer))
        lines.append(f"| {own.beam:g} | {' | '.join(cells)} | {lead} |")
    return "\n".join(lines)


def plot(curves: dict[str, list[Point]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, points in curves.items():
        axes.semilogx([p.real_time for p in points], [p.wer for p in points], "o-", label=name)
    axes.set(xlabel="search time / audio time, one thread", ylabel="WER (%)")
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.large_vocabulary", description=__doc__)
    parser.add_argument("run", type=Path, help="the `out` folder of a finished run")
    parser.add_argument("--stage", default="tri3")
    parser.add_argument("--set", default="dev")
    parser.add_argument("--utterances", type=int, default=100)
    parser.add_argument("--plot", type=Path, help="a picture to write")
    arguments = parser.parse_args()
    with exit_on_error(), peer_process() as peers, thread_budget(1):
        if not peers.submit(has_decoders).result():
            raise AsrkitError(NO_DECODERS)
        sample = load_sample(arguments.run, arguments.stage, arguments.set, arguments.utterances)
        curves = measure(sample, peers)
    words, arcs = sum(map(len, sample.references)), sample.decoder.graph.num_arcs
    print(f"{len(sample.scores)} utterances, {words} words, {arcs} arcs\n\n{report(curves)}")
    if arguments.plot:
        plot(curves, arguments.plot)


if __name__ == "__main__":
    main()
