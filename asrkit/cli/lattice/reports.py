"""`asrkit lattice info`, `nbest` and `oracle`."""

import logging
from argparse import Namespace

import numpy as np

from asrkit.cli.lattice.selection import Selection
from asrkit.errors import require, some_of
from asrkit.lattice.header import Utterance
from asrkit.lattice.oracle import Oracle
from asrkit.lattice.word_lattice import WordLattice
from asrkit.lattice.word_paths import arc_scores, n_best
from asrkit.scoring.transcripts import read_transcripts

logger = logging.getLogger(__name__)

MAX_LIST_SIZE = 100_000


def info(options: Namespace) -> int:
    def measure(_: Utterance, lattice: WordLattice) -> list[int]:
        frames = lattice.frames[-1] - lattice.frames[0]
        is_aligned = len(lattice.alignment) > 0
        sizes = [lattice.num_states, lattice.num_arcs, frames, lattice.alignment_offsets[-1]]
        return [1, *sizes, is_aligned, not lattice.complete]

    selection = Selection(options)
    header, speakers = selection.header, {each.speaker for each in selection.utterances}
    totals = sum(map(np.array, selection.map(measure)), np.zeros(7, np.int64))
    count, states, arcs, frames, arc_frames, aligned, incomplete = totals.tolist()
    lines = {
        "utterances": f"{count}, of {len(speakers)} speakers; {incomplete} stop short",
        "audio": f"{frames * header.frame_seconds:.1f} s, in frames of {header.frame_seconds:g} s",
        "size": f"{states} states, {arcs} arcs",
        "depth": f"{arc_frames / max(frames, 1):.1f} arcs cross a frame",
        "alignments": f"in {aligned} of the lattices",
        "words": f"{len(header.words)}, of which {len(header.fillers)} are fillers",
        "weights": "LM weight {:g}, word penalty {:g}".format(*header.weighting),
    }
    for name, value in lines.items():
        print(f"{name + ':':16}{value}")
    return selection.status


def nbest(options: Namespace) -> int:
    size = options.size
    require(1 <= size <= MAX_LIST_SIZE, f"--size is {size}, but must be from 1 to {MAX_LIST_SIZE}.")
    selection = Selection(options)
    header = selection.header

    def describe(utterance: Utterance, lattice: WordLattice) -> str:
        labels, lines = lattice.words * header.is_spoken[lattice.words], []
        parts = lattice.acoustic_scores, lattice.lexical_scores, lattice.lm_scores
        scores = np.array([arc_scores(lattice, header.weighting), *parts])
        for rank, path in enumerate(n_best(lattice, header.weighting, size, labels), 1):
            sums = "\t".join(f"{score:.3f}" for score in scores[:, path].sum(axis=1).tolist())
            words = " ".join(header.spell(lattice.words[path]))
            lines.append(f"{utterance.id}\t{rank}\t{sums}\t{words}\n")
        return "".join(lines)

    return selection.print(describe)


def oracle(options: Namespace) -> int:
    selection = Selection(options)
    header, find = selection.header, Oracle(selection.header)
    references = {name: find.spoken(words) for name, words in _references(options, selection)}

    def describe(utterance: Utterance, lattice: WordLattice) -> str:
        words = lattice.words[find(lattice, references[utterance.id]).arcs]
        return " ".join([utterance.id, *header.spell(words)]) + "\n"

    def count(utterance: Utterance, lattice: WordLattice) -> tuple[str, int]:
        return utterance.id, find(lattice, references[utterance.id]).errors

    if options.paths:
        return selection.print(describe)
    errors = {name: len(words) for name, words in references.items()}
    words, found = sum(errors.values()), dict(selection.map(count))
    if missing := sorted(errors.keys() - found.keys()):
        logger.warning(
            "%s lacks %d of the utterances, whose words count as deletions: %s",
            *(selection.archive.path, len(missing), some_of(missing)),
        )
    counts = list((errors | found).values())
    total, wrong = sum(counts), np.count_nonzero(counts)
    print(f"oracle WER {100 * total / max(words, 1):.2f}% ({total} of {words} words)")
    print(
        f"oracle SER {100 * wrong / max(len(counts), 1):.2f}% ({wrong} of {len(counts)} sentences)"
    )
    return selection.status


def _references(options: Namespace, selection: Selection) -> list[tuple[str, list[str]]]:
    path = options.reference or selection.archive.path.with_name("ref.txt")
    require(
        options.reference or path.exists(),
        f"{path}: no such file. Name the references: asrkit lattice oracle LATTICES REF",
    )
    references = read_transcripts(path)
    unknown = [each.id for each in selection.utterances if each.id not in references]
    require(
        not unknown,
        f"{path}: there is no reference for {some_of(unknown)}. "
        "Check that it is of the same set as the lattices.",
    )
    return [(name, references[name]) for name in options.utterance or references]
