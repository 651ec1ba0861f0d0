"""When the words, phones and HMM states of a path were spoken, in seconds and as NIST's CTM."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from asrkit.kernels.ragged import gather_rows
from asrkit.lattice.header import LatticeHeader, Utterance
from asrkit.lattice.lattice import WordLattice

_A_LITTLE_MORE = 1.001  # so that rounding leaves no start before the cut that it is at


class Token(NamedTuple):
    """Its times are in seconds of the audio."""

    text: str
    start: float
    end: float
    confidence: float | None = None


class Segments(NamedTuple):
    """Stretches of a path's alignment."""

    ids: np.ndarray  # the transition id that each begins with
    starts: np.ndarray  # frames
    ends: np.ndarray


def to_seconds(
    frame_seconds: float,
    utterance: Utterance,
    starts: np.ndarray,
    ends: np.ndarray,
    lead_seconds: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Where spans of frames lie in the audio, without any that was removed at their edges.

    Frame 0 begins at `lead_seconds`. That takes no span across a cut.
    """
    cuts, removed = np.array(sorted(utterance.removed), float).reshape(-1, 2).T
    before, lead = np.append(0.0, np.cumsum(removed)), lead_seconds / frame_seconds
    if lead < 0:  # the first frames are a margin, and lie before the audio
        starts, ends, lead = np.maximum(starts + lead, 0), np.maximum(ends + lead, 0), 0.0
    first = (starts + lead) * frame_seconds
    first += before[cuts.searchsorted(starts + lead * _A_LITTLE_MORE, "right")]
    earlier = cuts.searchsorted(ends, "left")
    last = np.minimum(ends + lead, np.append(cuts, np.inf)[earlier]) * frame_seconds
    last = np.maximum(last + before[earlier], first)
    limit = np.inf if utterance.duration is None else utterance.duration
    return np.minimum(first, limit), np.minimum(last, limit)


def timed(
    header: LatticeHeader,
    utterance: Utterance,
    texts: list[str],
    frames: tuple[np.ndarray, np.ndarray],
    confidences: np.ndarray | None = None,
) -> list[Token]:
    """`frames` are where each text starts and ends."""
    starts, ends = to_seconds(header.frame_seconds, utterance, *frames, header.lead_seconds)
    known = [None] * len(texts) if confidences is None else confidences.tolist()
    return list(map(Token, texts, starts.tolist(), ends.tolist(), known))


def word_times(
    header: LatticeHeader,
    utterance: Utterance,
    lattice: WordLattice,
    path: np.ndarray,
    confidences: np.ndarray | None = None,
) -> list[Token]:
    """The path's words, without fillers. `confidences` has one for each arc of the path."""
    spoken = header.is_spoken[lattice.words[path]]
    arcs, chosen = path[spoken], None if confidences is None else confidences[spoken]
    starts = lattice.frames[lattice.sources[arcs]]
    frames = starts, starts + lattice.word_frames[arcs]
    return timed(header, utterance, header.spell(lattice.words[arcs]), frames, chosen)


def state_segments(header: LatticeHeader, lattice: WordLattice, path: np.ndarray) -> Segments:
    """Each visit to an HMM state."""
    return _segments(lattice, path, ~header.transitions.is_loop)


def phone_segments(header: LatticeHeader, lattice: WordLattice, path: np.ndarray) -> Segments:
    """Each phone, pauses included."""
    table = header.transitions
    return _segments(lattice, path, (table.begins_phone > 0) | (table.phones == 0))


def phone_names(header: LatticeHeader, ids: np.ndarray) -> list[str]:
    """Of transition ids."""
    return [header.phones.phones[phone - 1][0] for phone in header.transitions.phones[ids].tolist()]


def _segments(lattice: WordLattice, path: np.ndarray, begins: np.ndarray) -> Segments:
    """`begins` is a mask over transition ids. Frames that are not aligned are left out."""
    if not len(lattice.alignment):
        return Segments(*np.zeros((3, 0), np.int64))
    ids = lattice.alignment[gather_rows(lattice.alignment_offsets, path)[1]]
    starts = np.flatnonzero(begins[ids])
    ends, aligned = np.append(starts, len(ids))[1:], ids[starts] > 0
    return Segments(ids[starts[aligned]], starts[aligned], ends[aligned])


def format_ctm(utterance: str, tokens: Iterable[Token], channel: int = 1) -> str:
    """Lines of `id channel start duration text confidence`. `sclite` wants them sorted by id."""
    lines = []
    for text, start, end, confidence in tokens:
        first, last = round(start, 3), round(end, 3)  # before subtracting, or words could overlap
        rest = "" if confidence is None else f" {min(max(confidence, 0.0), 1.0):.3f}"
        lines.append(f"{utterance} {channel} {first:.3f} {last - first:.3f} {text}{rest}\n")
    return "".join(lines)
