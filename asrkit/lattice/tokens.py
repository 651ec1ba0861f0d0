"""What a lattice says was spoken: words, pronunciations, phones or states, timed and judged."""

from dataclasses import replace

import numpy as np

from asrkit.lang.terms import SYLLABLE
from asrkit.lattice.confidence import arc_posteriors, state_confidences, word_confidences
from asrkit.lattice.header import LatticeHeader, Utterance
from asrkit.lattice.lattice import WordLattice
from asrkit.lattice.mbr import CHOOSING_SCALE, minimum_bayes_risk
from asrkit.lattice.times import (
    Token,
    phone_names,
    phone_segments,
    state_segments,
    timed,
    word_times,
)
from asrkit.lattice.word_paths import best_word_paths


def best_tokens(
    header: LatticeHeader, utterance: Utterance, lattice: WordLattice, unit: str = "word"
) -> list[Token]:
    """The best path by "word", "pronunciation", "phone" or "state", with confidences."""
    [path] = best_word_paths(lattice, [header.weighting])
    if unit == "word":
        return mbr_tokens(header, utterance, lattice, path)
    if unit == "pronunciation":
        return _pronunciations(header, utterance, lattice, path)
    return _aligned(header, utterance, lattice, path, by_state=unit == "state")


def mbr_tokens(
    header: LatticeHeader,
    utterance: Utterance,
    lattice: WordLattice,
    path: np.ndarray | None = None,
) -> list[Token]:
    """The words of `path`, or else those with the fewest expected errors."""
    scales = CHOOSING_SCALE if path is None else header.confidence_scale, header.confidence_scale
    voting = (
        replace(lattice, words=header.namesakes[lattice.words]) if header.has_classes else lattice
    )
    network = minimum_bayes_risk(voting, header.weighting, path, header.fillers, *scales)
    starts = network.starts
    if header.terms and path is not None:
        firsts = [arcs[0] for arcs in word_arcs(header, lattice, path)]
        starts = lattice.frames[lattice.sources[firsts]]
    frames = starts, network.ends
    return timed(header, utterance, header.spell(network.words), frames, network.confidences)


def word_arcs(header: LatticeHeader, lattice: WordLattice, path: np.ndarray) -> list[list[int]]:
    """Those of each spoken word of the path: one, or in old models one for each `SYLLABLE`."""
    result, own = list[list[int]](), list[int]()
    for arc, word in zip(path.tolist(), lattice.words[path].tolist(), strict=True):
        if word in header.terms and header.terms[word].role == SYLLABLE:
            own.append(arc)
        elif word:
            result += [[*own, arc]] if header.is_spoken[word] else []
            own = []
    return result


def _pronunciations(
    header: LatticeHeader, utterance: Utterance, lattice: WordLattice, path: np.ndarray
) -> list[Token]:
    """Spelled as in a lexicon: `read`, then `read(2)`."""
    confidences = word_confidences(lattice, arc_posteriors(lattice, header.weighting), path)
    arcs = path[lattice.words[path] > 0]
    tokens = word_times(header, utterance, lattice, arcs, confidences.pronunciations)
    variants = lattice.pronunciations[arcs[header.is_spoken[lattice.words[arcs]]]].tolist()
    return [
        token._replace(text=f"{token.text}({variant + 1})") if variant > 0 else token
        for token, variant in zip(tokens, variants, strict=True)
    ]


def _aligned(
    header: LatticeHeader,
    utterance: Utterance,
    lattice: WordLattice,
    path: np.ndarray,
    *,
    by_state: bool,
) -> list[Token]:
    """A confidence is the mean posterior of that phone, or of that state of it, in any context."""
    table = header.transitions
    ids, starts, ends = (state_segments if by_state else phone_segments)(header, lattice, path)
    names, classes = phone_names(header, ids), header.phones.families[table.phones]
    if by_state:
        classes = classes * (table.hmm_states.max() + 1) + table.hmm_states
        states = table.hmm_states[ids].tolist()
        names = [f"{name}.{state + 1}" for name, state in zip(names, states, strict=True)]
    by_frame = state_confidences(lattice, arc_posteriors(lattice, header.weighting), path, classes)
    sums = np.append(0.0, np.cumsum(by_frame))
    return timed(
        header, utterance, names, (starts, ends), (sums[ends] - sums[starts]) / (ends - starts)
    )
