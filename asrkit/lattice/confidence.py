"""Posteriors in a word lattice, and from them how sure a path's words and states are.

Wessel, Schlüter, Macherey and Ney, "Confidence measures for large vocabulary continuous speech
recognition", 2001: at each frame, the posteriors of the arcs that agree with the path are summed,
and a word gets the highest sum among its frames.
"""

from typing import NamedTuple

import numpy as np

from asrkit.errors import require
from asrkit.graph.graph import Graph
from asrkit.kernels.ragged import gather_rows, ranges
from asrkit.lattice import posteriors
from asrkit.lattice.best_path import Weighting
from asrkit.lattice.lattice import Lattice, WordLattice
from asrkit.lattice.posteriors import FramePosteriors
from asrkit.lattice.word_paths import arc_scores


class Confidences(NamedTuple):
    """One entry for each arc of a path that has a word."""

    words: np.ndarray
    pronunciations: np.ndarray


def arc_posteriors(lattice: WordLattice, weighting: Weighting, scale: float = 1.0) -> np.ndarray:
    """The probability that each arc is taken, if a path weighs exp(scale × its score)."""
    require(scale > 0, f"the posterior scale is {scale}, but must be more than 0.")
    arcs = np.zeros((lattice.num_arcs, 4), np.int32)
    arcs[:, 0], arcs[:, 1] = lattice.sources, lattice.destinations
    shape = Graph(arcs, lattice.words, arcs[:, 2], lattice.num_states)
    scored = Lattice(shape, arc_scores(lattice, weighting), lattice.frames, lattice.complete)
    return posteriors.arc_posteriors(scored, scale)[0]


def word_confidences(lattice: WordLattice, weights: np.ndarray, path: np.ndarray) -> Confidences:
    """`weights` are the arc posteriors, and `path` is arcs. Pauses count as no word's frames."""
    spoken, starts = path[lattice.words[path] > 0], lattice.frames[lattice.sources]
    lengths = lattice.word_frames[spoken]
    own_arcs = np.full(lattice.frames[-1] + 1, -1)
    own_arcs[ranges(starts[spoken], lengths)] = np.repeat(spoken, lengths)

    rivals = np.flatnonzero(np.isin(lattice.words, lattice.words[spoken]))
    frames = ranges(starts[rivals], lattice.word_frames[rivals])
    rivals, own = np.repeat(rivals, lattice.word_frames[rivals]), own_arcs[frames]
    same_word = lattice.words[rivals] == lattice.words[own]
    same_sound = same_word & (lattice.pronunciations[rivals] == lattice.pronunciations[own])

    def peaks(agrees: np.ndarray) -> np.ndarray:
        sums = np.bincount(frames, weights[rivals] * agrees, len(own_arcs))
        highest = weights.copy()  # which is all that can be said for a word of no frames
        np.maximum.at(highest, own_arcs[own_arcs >= 0], sums[own_arcs >= 0])
        return np.minimum(highest[spoken], 1.0)

    return Confidences(peaks(same_word), peaks(same_sound))


def state_confidences(
    lattice: WordLattice, weights: np.ndarray, path: np.ndarray, states_of_ids: np.ndarray
) -> np.ndarray:
    """[frames], the posterior of the path's HMM state at each.

    `states_of_ids` says which ids count as one state: `transitions.pdfs` for tied states.
    """
    frames, states, shares = _by_frame(lattice, weights, states_of_ids)
    own = states[gather_rows(lattice.alignment_offsets, path)[1]]
    return np.minimum(np.bincount(frames, shares * (states == own[frames]), len(own)), 1.0)


def frame_posteriors(
    lattice: WordLattice, weights: np.ndarray, pdfs_of_ids: np.ndarray
) -> FramePosteriors:
    """From the arc posteriors `weights`, and the alignments that the arcs keep."""
    return FramePosteriors.summed(*_by_frame(lattice, weights, pdfs_of_ids))


def _by_frame(
    lattice: WordLattice, weights: np.ndarray, states_of_ids: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The frame, state and posterior of each entry of the alignment."""
    alignment, lengths = lattice.alignment, np.diff(lattice.alignment_offsets)
    require(
        len(alignment) == lengths.sum() and alignment.max(initial=0) < len(states_of_ids),
        "the lattice has no alignment by this model, so it says nothing of its HMM states. "
        "Use the model that it was decoded with, and a lattice that was not read from SLF.",
    )
    frames = ranges(lattice.frames[lattice.sources], lengths)
    return frames, states_of_ids[alignment], np.repeat(weights, lengths)
