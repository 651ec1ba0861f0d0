"""The actions of `asrkit lattice`, but for rescoring, which needs torch."""

import logging
import re
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from asrkit.cli.lattice.selection import Failures, NewArchive, Selection
from asrkit.cli.messages import print_fields
from asrkit.errors import require, some_of, successes
from asrkit.io.file_names import escaped, numbered, with_suffix
from asrkit.io.outputs import Outputs, source_of
from asrkit.lattice.archive import LatticeArchive
from asrkit.lattice.header import Utterance
from asrkit.lattice.lattice import WordLattice
from asrkit.lattice.mbr import minimum_bayes_risk
from asrkit.lattice.slf.reading import read_slf
from asrkit.lattice.slf.writing import format_slf
from asrkit.lattice.times import format_ctm
from asrkit.lattice.tokens import best_tokens, mbr_tokens
from asrkit.lattice.union import CommonHeader, Systems
from asrkit.lattice.word_paths import Oracle, arc_scores, best_word_paths, n_best, prune
from asrkit.scoring.transcripts import read_transcripts

logger = logging.getLogger(__name__)

MAX_LIST_SIZE = 100_000
_NO_WORD = "<eps>"
_LEAST_POSTERIOR = 0.0005  # less would be printed as 0.000
_SLF_NAME = re.compile(r"[^.].*\.(slf|lat|htk)(\.gz|\.bz2|\.xz)?", re.IGNORECASE)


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
    is_plain = unit == "word" and not options.mbr
    require(
        is_plain or options.format != "json", "json has the best path's words. Use --format ctm."
    )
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
        if options.format == "json":
            from asrkit.decoding.transcript import read_transcript  # these load torch
            from asrkit.recognizer.transcript_files import format_transcript

            transcript = read_transcript(header, utterance, lattice)
            return format_transcript(utterance.id, transcript, "json")
        if options.format == "text" and is_plain:  # needs no posteriors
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


def lattice_prune(options: Namespace) -> int:
    require(options.beam >= 0, f"--beam is {options.beam:g}, but must be 0 or more.")
    selection = Selection(options)
    out = NewArchive(options, [selection.archive.path])

    def work(utterance: Utterance, lattice: WordLattice) -> tuple[Utterance, WordLattice]:
        return utterance, prune(lattice, selection.header.weighting, options.beam)

    out.save(selection.header, selection.map(work))
    return selection.status


def lattice_union(options: Namespace) -> int:
    count = len(options.systems)
    weights = options.weights or [1.0] * count
    require(count > 1, "a union needs the lattices of two systems or more. Name another.")
    require(
        len(weights) == count and all(1e-30 < weight < 1e30 for weight in weights),
        f"--weights needs {count} numbers above 0, one for each system.",
    )
    archives = list(map(LatticeArchive, options.systems))
    out = NewArchive(options, [archive.path for archive in archives])
    systems, failures = Systems(archives, weights), Failures()
    _check_overlap(archives, systems.names)

    def work(name: str) -> tuple[Utterance, WordLattice]:
        return systems.utterance(name), systems.union(name)

    out.save(systems.header, successes(work, systems.names, failures.report))
    return failures.status


def _check_overlap(archives: list[LatticeArchive], names: list[str]) -> None:
    require(
        len(names) < sum(map(len, archives)),
        f"{some_of(str(archive.path) for archive in archives)} share no utterance. "
        "Give several systems' lattices of the same set.",
    )
    for archive in archives:
        if missing := [name for name in names if name not in archive.utterances]:
            logger.warning(
                "%s lacks %d of the utterances, which get only the other systems' paths: %s",
                archive.path,
                len(missing),
                some_of(missing),
            )


def lattice_to_slf(options: Namespace) -> int:
    selection = Selection(options)
    ids = [each.id for each in selection.utterances]
    places = numbered(map(escaped, ids), ignore_case=True)
    names = {name: with_suffix(place, ".slf") for name, place in zip(ids, places, strict=True)}
    out, source = Outputs(options.out), source_of("lattice to-slf", selection.archive.path)
    out.check(dict.fromkeys(names.values(), source))

    def write(utterance: Utterance, lattice: WordLattice) -> None:
        out.write(names[utterance.id], format_slf(selection.header, utterance, lattice), source)

    logger.info("wrote %d files in %s", len(list(selection.map(write))), options.out)
    return selection.status


def lattice_from_slf(options: Namespace) -> int:
    out, failures = NewArchive(options, options.files), Failures()
    paths = list(dict.fromkeys(path for given in options.files for path in _slf_files(given)))
    found = dict(successes(lambda path: (path, read_slf(path)), paths, failures.report))
    if not found:
        return failures.status
    common = CommonHeader([each.header for each in found.values()])
    counts = Counter(each.utterance.id for each in found.values())

    def converted() -> Iterator[tuple[Utterance, WordLattice]]:
        for index, (path, (_, utterance, lattice)) in enumerate(found.items()):
            name = utterance.id if counts[utterance.id] == 1 else "_".join(str(path).split())
            yield Utterance(name, name), common.convert(index, lattice)

    if repeated := [name for name, count in counts.items() if count > 1]:
        logger.warning("several files are of %s, so their paths are the ids", some_of(repeated))
    out.save(common.header, converted())
    return failures.status


def _slf_files(given: Path) -> list[Path]:
    if not given.is_dir():
        return [given]
    paths = sorted(path for path in given.rglob("*") if _SLF_NAME.fullmatch(path.name))
    require(paths, f"{given}: it has no file that ends in .slf or .lat. Name the files themselves.")
    return paths
