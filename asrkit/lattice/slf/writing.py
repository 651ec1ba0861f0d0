"""Writing word lattices in HTK's Standard Lattice Format (Young et al., "The HTK Book")."""

import numpy as np

from asrkit.lattice.header import LatticeHeader, Utterance
from asrkit.lattice.lattice import NO_PRONUNCIATION, WordLattice
from asrkit.lattice.slf.lines import escape
from asrkit.lattice.slf.reading import Link
from asrkit.lattice.times import to_seconds

_NULL = "!NULL"


def format_slf(header: LatticeHeader, utterance: Utterance, lattice: WordLattice) -> str:
    """Words are on links. The pause after a word is a `!NULL` link, whose score the word has."""
    times, links = _nodes_and_links(header, utterance, lattice)
    weight, penalty = header.weighting
    lines = [
        "VERSION=1.0",
        f"UTTERANCE={escape(utterance.id)}",
        f"lmscale={weight:.9g} prscale={weight:.9g} wdpenalty={0 - penalty * weight:.9g}",
        f"N={len(times)} L={len(links)}",
        *(f"I={node} t={time:.3f}" for node, time in enumerate(times)),
    ]
    for index, link in enumerate(links):
        source, destination, word, pronunciation, acoustic, lexical, lm = link
        variant = "" if pronunciation == NO_PRONUNCIATION else f" v={pronunciation + 1}"
        lines.append(
            f"J={index} S={source} E={destination} W={escape(word) or _NULL}{variant} "
            f"a={acoustic:.4f} r={lexical:.5f} l={lm:.5f}"
        )
    return "\n".join(lines) + "\n"


def _nodes_and_links(
    header: LatticeHeader, utterance: Utterance, lattice: WordLattice
) -> tuple[list[float], list[Link]]:
    """Nodes are numbered so that every link leads to a higher one."""
    times, _ = to_seconds(header.frame_seconds, utterance, lattice.frames, lattice.frames)
    starts, arrivals = lattice.frames[lattice.sources], times[lattice.destinations]
    _, ends = to_seconds(header.frame_seconds, utterance, starts, starts + lattice.word_frames)
    ends = np.where(lattice.words > 0, ends, arrivals)
    # A node is a state and a time, which is before the state's own where a pause follows.
    states = np.append(np.arange(lattice.num_states), lattice.destinations)
    pairs = np.column_stack([states, np.append(times, ends)])
    nodes, numbers = np.unique(pairs, axis=0, return_inverse=True)
    of_state, of_end = np.split(numbers.ravel(), [lattice.num_states])
    words = [header.words[word - 1] if word else "" for word in lattice.words.tolist()]
    scores = lattice.acoustic_scores, lattice.lexical_scores, lattice.lm_scores
    ends_of_links = of_state[lattice.sources].tolist(), of_end.tolist()
    rest = (column.tolist() for column in (lattice.pronunciations, *scores))
    links = list(map(Link, *ends_of_links, words, *rest))
    for node, after in enumerate(of_state[nodes[:, 0].astype(int)].tolist()):
        if node != after:
            links.append(Link(node, after, "", NO_PRONUNCIATION))
    return nodes[:, 1].tolist(), links
