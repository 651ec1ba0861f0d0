"""The actions of `asrkit lattice` that print: info, best, nbest, confusion and oracle."""

import logging
from argparse import Namespace
from itertools import pairwise

import numpy as np

from asrkit.cli.lattice.selection import Selection
from asrkit.cli.messages import print_fields
from asrkit.errors import require, some_of
from asrkit.lattice.ctm import format_ctm
from asrkit.lattice.header import Utterance
from asrkit.lattice.mbr import minimum_bayes_risk
from asrkit.lattice.oracle import Oracle
from asrkit.lattice.tokens import best_tokens, mbr_tokens
from asrkit.lattice.word_lattice import WordLattice
from asrkit.lattice.word_paths import arc_scores, best_word_paths, n_best
from asrkit.scoring.transcripts import read_transcripts

logger = logging.getLogger(__name__)

MAX_LIST_SIZE = 100_000
_NO_WORD = "<eps>"
_LEAST_POSTERIOR = 0.0005  # less would be printed as 0.000


def lattice_info(options: Namespace) -> int:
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
    print_fields(lines)
    return selection.status


def lattice_nbest(options: Namespace) -> int:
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


def lattice_oracle(options: Namespace) -> int:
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
            selection.archive.path,
            len(missing),
            some_of(missing),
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


def lattice_best(options: Namespace) -> int:
    unit = options.unit
    require(unit == "word" or not options.mbr, f"--mbr chooses words only. Drop --unit {unit}.")
    selection = Selection(options)
    header, path = selection.header, selection.archive.path
    needs_alignment = unit in ("phone", "state")
    advice = "Lattices from SLF have none. Use --unit word."
    require(header.phones.phones or not needs_alignment, f"{path}: it has no alignments. {advice}")

    def describe(utterance: Utterance, lattice: WordLattice) -> str:
        require(
            not needs_alignment or len(lattice.alignment) == lattice.alignment_offsets[-1],
            f"{path}, utterance {utterance.id}: it has no alignment. {advice}",
        )
        if (options.format, unit, options.mbr) == ("text", "word", False):  # needs no posteriors
            [arcs] = best_word_paths(lattice, [header.weighting])
            return " ".join([utterance.id, *header.spell(lattice.words[arcs])]) + "\n"
        if options.mbr:
            tokens = mbr_tokens(header, utterance, lattice)
        else:
            tokens = best_tokens(header, utterance, lattice, unit)
        if options.format == "ctm":
            return format_ctm(utterance.id, tokens)
        return " ".join([utterance.id, *(token.text for token in tokens)]) + "\n"

    return selection.print(describe)


def lattice_confusion(options: Namespace) -> int:
    selection = Selection(options)
    header, spellings = selection.header, (_NO_WORD, *selection.header.words)

    def describe(utterance: Utterance, lattice: WordLattice) -> str:
        network = minimum_bayes_risk(lattice, header.weighting, fillers=header.fillers)
        lines = list[str]()
        for first, end in pairwise(network.bin_offsets.tolist()):
            shown = first + np.flatnonzero(network.posteriors[first:end] >= _LEAST_POSTERIOR)
            words, posteriors = network.alternatives[shown].tolist(), network.posteriors[shown]
            if any(words):
                rivals = (f"{spellings[w]} {p:.3f}" for w, p in zip(words, posteriors, strict=True))
                lines.append("\t".join([utterance.id, str(len(lines) + 1), *rivals]) + "\n")
        return "".join(lines)

    return selection.print(describe)
