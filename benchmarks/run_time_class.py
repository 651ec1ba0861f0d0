"""Filling a class beside a large graph: its time, and its words beside a rebuilt graph's.

    python -m benchmarks.run_time_class RUN ARPA known_names.txt

RUN is mini-LibriSpeech's folder, and the list is that of `benchmarks.name_lists`. Its names become
the class CONTACT. The 1,000 entries are those that `dev` says, and random pairs of the others.
"""

import random
import sys
import time
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch

from asrkit import Recognizer
from asrkit.decoding.compiling import compile_search_space
from asrkit.decoding.decoder import Decoder
from asrkit.decoding.search_space import save_whole
from asrkit.graph.classes.compiling import Request
from asrkit.lattice.word_paths import best_word_paths
from asrkit.lm.arpa import read_arpa
from asrkit.lm.classes import merge_words
from asrkit.lm.grammars.lists import list_of
from asrkit.seam import MatrixScores
from benchmarks.large_vocabulary import Sample, load_sample

_ENTRIES, _UTTERANCES, _ROUNDS = 1000, 100, 5


def sentences(decoder: Decoder, sample: Sample) -> list[list[int | str]]:
    wide = replace(decoder.config, beam=20.0, max_active=20000, lattice_beam=2.0)
    decoder, lengths = Decoder(decoder.model, decoder.space, wide), list(map(len, sample.scores))
    scores = MatrixScores(torch.from_numpy(np.concatenate(sample.scores)), np.array(lengths))
    terms, result = decoder.header.terms, []
    for lattice in filter(None, decoder.word_lattices(scores)):
        [path] = best_word_paths(lattice, [decoder.header.weighting])
        result.append(
            [terms[w].text if w in terms else w for w in lattice.words[path].tolist() if w]
        )
    return result


def main() -> None:
    run, arpa, listed = map(Path, sys.argv[1:])
    sample, names = load_sample(run, "tri3", "dev", _UTTERANCES), listed.read_text().split()
    model, lm = sample.decoder.model, merge_words(read_arpa(arpa), {"CONTACT": names})
    said = sorted({word.lower() for each in sample.references for word in each} & set(names))
    draw = random.Random(0)
    entries = said + [" ".join(draw.sample(names, 2)) for _ in range(_ENTRIES - len(said))]
    new = [f"{entry}{draw.choice(['o', 'son', 'ini'])}x" for entry in entries]

    with TemporaryDirectory() as folder:
        slots = compile_search_space(model, lm, Request(slots=["CONTACT"]), source=str(arpa))
        save_whole(model, slots, sample.decoder.config, Path(folder))
        recognizer = Recognizer.load(folder)
    audio = np.random.default_rng(0).normal(0, 0.01, 3200)
    for title, own in ("known words", entries), ("a new spelling in each", new):
        seconds = []
        for _ in range(1 + _ROUNDS):
            started = time.perf_counter()
            filled = recognizer.with_class("CONTACT", own)
            added = time.perf_counter()
            filled.transcribe(audio, sample_rate=16000)
            seconds.append([added - started, time.perf_counter() - started])
        adding, hearing = np.median(seconds[1:], axis=0)
        print(
            f"{title}: {adding:.2f} s; {hearing:.2f} s to a result; {seconds[0][0]:.2f} s at first"
        )

    started, request = time.perf_counter(), Request({"CONTACT": list_of(entries, "CONTACT")})
    whole = Decoder(model, compile_search_space(model, lm, request), sample.decoder.config)
    print(f"rebuilding: {time.perf_counter() - started:.1f} s, {whole.graph.num_arcs} arcs")
    ours, theirs = (
        sentences(x, sample) for x in (recognizer.with_class("CONTACT", entries)._decoder, whole)
    )
    same = sum(a == b for a, b in zip(ours, theirs, strict=True))
    used = sum(isinstance(word, str) for each in ours for word in each)
    print(f"{same} of {len(ours)} utterances have the same words; {used} words are of the class")


if __name__ == "__main__":
    main()
