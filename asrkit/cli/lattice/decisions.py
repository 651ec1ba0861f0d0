"""`asrkit lattice best` and `confusion`."""

from argparse import Namespace
from itertools import pairwise

import numpy as np

from asrkit.cli.lattice.selection import Selection
from asrkit.errors import require
from asrkit.lattice.ctm import format_ctm
from asrkit.lattice.header import Utterance
from asrkit.lattice.mbr import minimum_bayes_risk
from asrkit.lattice.tokens import best_tokens, mbr_tokens
from asrkit.lattice.word_lattice import WordLattice
from asrkit.lattice.word_paths import best_word_paths

_NO_WORD = "<eps>"
_LEAST_POSTERIOR = 0.0005  # less would be printed as 0.000


def best(options: Namespace) -> int:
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


def confusion(options: Namespace) -> int:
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
