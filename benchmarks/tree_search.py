"""The tree engine: how soon it is ready, and what its look-ahead saves.

    python -m benchmarks.tree_search RUN ARPA [--stage tri3] [--utterances 80] [--plot FILE]

RUN is a recipe's folder. The search is of the stage's adapted scores, on one thread.
"""

import argparse
import os
import resource
import time
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from asrkit.decoding.decoder import Decoder
from asrkit.lattice.word_paths import best_word_paths
from asrkit.recognizer.recognizer import Recognizer
from asrkit.scoring.error_rate import count_errors, total
from asrkit.search.config import TREE
from asrkit.search.native import NativeEngine
from asrkit.search.trellis import Trellis
from benchmarks.large_vocabulary import Point, Sample, load_sample, plot

_BEAMS = {True: (6, 7, 8, 10, 12, 14), False: (14, 16, 18, 20)}


def measure(decoder: Decoder, sample: Sample, beam: float) -> tuple[Point, float]:
    """Also gives the mean number of active states."""
    engine, options = decoder.last_engine, decoder.options._replace(beam=beam, max_active=10**6)
    assert isinstance(engine, NativeEngine)
    trellis, pdfs = Trellis.allocate(0, 1 << 21), decoder.model.transitions.num_pdfs
    states, errors, started = [], [], time.process_time()
    for scores, reference in zip(sample.scores, sample.references, strict=True):
        search = engine.start(decoder.graph, pdfs, options, trellis)
        rows = np.ascontiguousarray(scores[:, search._network.pdfs])
        for first in range(0, len(rows), 5):
            search.advance(rows[first : first + 5])
            states.append(search._frontier.stop - search._frontier.start)
        trellis, words = search.trellis, []
        if lattice := decoder.into_words(search.lattice()):
            [path] = best_word_paths(lattice, [decoder.header.weighting])
            words = decoder.header.spell(lattice.words[path])
        errors.append(count_errors(reference, words))
    speed = (time.process_time() - started) / (0.01 * sum(map(len, sample.scores)))
    return Point(beam, speed, total(errors).wer), float(np.mean(states))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("arpa", type=Path)
    parser.add_argument("--stage", default="tri3")
    parser.add_argument("--plot", type=Path, help="a picture to write")
    parser.add_argument("--set", default="dev")
    parser.add_argument("--utterances", type=int, default=80)
    arguments = parser.parse_args()
    with TemporaryDirectory() as os.environ["ASRKIT_CACHE"]:
        for when in "at first", "with the model cached":
            started = time.perf_counter()
            recognizer = Recognizer.load(arguments.run / arguments.stage / "model", backend=TREE)
            decoder = recognizer.with_lm(arguments.arpa)._decoder
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
            print(f"ready {when}: {time.perf_counter() - started:.1f} s, peak {peak:.2f} GB")
    sample = load_sample(arguments.run, arguments.stage, arguments.set, arguments.utterances)
    curves: dict[str, list[Point]] = {}
    for looks_ahead, beams in _BEAMS.items():
        decoder = Decoder(
            decoder.model, decoder.space, replace(decoder.config, look_ahead=looks_ahead)
        )
        title = f"{'with' if looks_ahead else 'without'} look-ahead"
        for beam in beams:
            point, states = measure(decoder, sample, beam)
            curves.setdefault(title, []).append(point)
            figures = f"WER {point.wer:.2f}, {states:.0f} states, {point.real_time:.3f} x real time"
            print(f"{title}, beam {beam}: {figures}", flush=True)
    if arguments.plot:
        plot(curves, arguments.plot)


if __name__ == "__main__":
    main()
