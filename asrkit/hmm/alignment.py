"""Alignments: one transition id for each frame of a batch.

A visit to a state is written as the transition that leaves it, followed by its self-loops, as in
Kaldi's reordered alignments. Graphs then need neither epsilons nor copies of arcs between phones.
An utterance that has no alignment is all zeros.
"""

from typing import NamedTuple

import numpy as np

from asrkit.hmm.transitions import TransitionModel
from asrkit.kernels.ragged import offsets_of, rows_of


class PhoneSegments(NamedTuple):
    phones: np.ndarray
    starts: np.ndarray  # frames of the batch
    lengths: np.ndarray


def phone_segments(transitions: TransitionModel, alignment: np.ndarray) -> PhoneSegments:
    """The phones of all aligned utterances, in order."""
    starts = np.flatnonzero(transitions.begins_phone[alignment])
    aligned_before = np.cumsum(alignment > 0)[starts] - 1
    lengths = np.diff(aligned_before, append=np.count_nonzero(alignment))
    return PhoneSegments(transitions.phones[alignment[starts]], starts, lengths)


def context_windows(
    transitions: TransitionModel,
    alignment: np.ndarray,
    lengths: np.ndarray,
    width: int,
    centre: int,
) -> np.ndarray:
    """[aligned frames, width] of the phones around each frame; 0 beyond its utterance."""
    segments = phone_segments(transitions, alignment)
    utterances = np.searchsorted(offsets_of(lengths), segments.starts, "right")
    wanted = np.arange(len(utterances))[:, None] + np.arange(width) - centre
    neighbours = np.clip(wanted, 0, max(len(utterances) - 1, 0))
    inside = (wanted == neighbours) & (utterances[neighbours] == utterances[:, None])
    return np.where(inside, segments.phones[neighbours], 0)[rows_of(segments.lengths)]


def convert_alignment(
    alignment: np.ndarray, lengths: np.ndarray, old: TransitionModel, new: TransitionModel
) -> np.ndarray:
    """The same path through the same topologies, in the transition ids of another tree."""
    aligned = alignment > 0
    ids = alignment[aligned]
    windows = context_windows(old, alignment, lengths, new.tree.width, new.tree.centre)
    visits = ~old.is_loop[ids]
    states = new.find_states(windows[visits], old.hmm_states[ids[visits]])[np.cumsum(visits) - 1]
    converted = np.zeros_like(alignment)
    converted[aligned] = new.first_ids[states] + ids - old.first_ids[old.states[ids]]
    return converted
