"""One word lattice as compressed bytes, and back.

This is a stored format: see docs/lattices.md before changing it.
"""

import struct
import zlib

import numpy as np

from asrkit.kernels.ragged import offsets_of
from asrkit.lattice.header import LatticeHeader
from asrkit.lattice.word_lattice import WordLattice

MAX_FRAMES = 1 << 28  # of an utterance, and of all its arcs' alignments together

_COLUMN = struct.Struct("<IB")  # how many values follow, and how many bytes each has
_NUM_COLUMNS = 12
_LEVEL = 3  # higher levels take longer than they are worth


def pack_lattice(header: LatticeHeader, lattice: WordLattice) -> bytes:
    """Threads may run this side by side."""
    ids = lattice.alignment
    continues = ids[1:] == header.transitions.loops[ids[:-1]]
    starts = np.flatnonzero(np.append(len(ids) > 0, ~continues))
    spans = lattice.frames[lattice.destinations] - lattice.frames[lattice.sources]
    scores = lattice.acoustic_scores, lattice.lexical_scores, lattice.lm_scores
    columns = [
        np.array([lattice.complete]),
        lattice.frames,
        np.diff(lattice.arc_offsets),
        lattice.destinations - lattice.sources,
        lattice.words,
        lattice.pronunciations + 1,
        spans - lattice.word_frames,
        *(np.ascontiguousarray(each, np.float32).view(np.uint32) for each in scores),
        ids[starts],
        np.diff(starts, append=len(ids)),
    ]
    return zlib.compress(b"".join(map(_pack_column, columns)), _LEVEL)


def unpack_lattice(header: LatticeHeader, record: bytes) -> WordLattice:
    """Raises ValueError unless the result is safe to hand to kernels, which check no bounds."""
    complete, frames, degrees, steps, *columns, ids, lengths = _unpack_columns(record)
    words, pronunciations, pauses, *bits = columns
    _check(len(complete) == 1 and len(degrees) == len(frames) > 0, "the states are miscounted")
    _check({len(each) for each in (steps, *columns)} == {degrees.sum()}, "the arcs are miscounted")
    sources = np.repeat(np.arange(len(frames)), degrees)
    destinations = sources + steps
    _check(steps.all() and (destinations < len(frames)).all(), "an arc leads to no later state")
    entered = np.bincount(destinations, minlength=len(frames))
    _check(degrees[:-1].all() and entered[1:].all(), "a state is on no path")
    spans = frames[destinations] - frames[sources]
    _check(frames.max() <= MAX_FRAMES and (pauses <= spans).all(), "the times do not fit together")
    _check(words.max(initial=0) <= len(header.words), "a word is unknown")
    _check(pronunciations.max(initial=0) < 1 << 16, "a pronunciation is unknown")
    acoustic, lexical, lm = scores = np.array(bits, np.uint32).view(np.float32)
    _check((np.abs(scores) < 1e30).all(), "a score is not finite")
    _check(not len(ids) or frames[0] == 0, "the alignment does not start at frame 0")
    alignment = _expand_visits(header, ids, lengths, int(spans.sum()))
    integers = sources, destinations, words, pronunciations - 1, spans - pauses
    sources, destinations, words, pronunciations, word_frames = np.array(integers, np.int32)
    return WordLattice(
        *(sources, destinations, words, pronunciations, word_frames),
        *(acoustic, lexical, lm),
        *(alignment, frames.astype(np.int32), bool(complete[0])),
    )


def _expand_visits(
    header: LatticeHeader, ids: np.ndarray, lengths: np.ndarray, frames: int
) -> np.ndarray:
    """A visit is a transition id, and then its state's self-loop for the rest of its length."""
    loops = header.transitions.loops
    _check(len(ids) == len(lengths) and lengths.all(), "the alignment is miscounted")
    _check(not len(ids) or lengths.sum() == frames <= MAX_FRAMES, "the alignment misses its arcs")
    _check(ids.max(initial=0) < len(loops), "a transition is unknown")
    alignment = np.repeat(loops[ids].astype(np.int32), lengths)
    alignment[offsets_of(lengths)[:-1]] = ids
    return alignment


def _pack_column(values: np.ndarray) -> bytes:
    """All the lowest bytes come first, and so on, since like bytes compress well together."""
    values = values.astype("<u4")
    width = max((int(values.max(initial=0)).bit_length() + 7) // 8, 1)
    planes = values.view(np.uint8).reshape(-1, 4).T[:width]
    return _COLUMN.pack(len(values), width) + planes.tobytes()


def _unpack_columns(record: bytes) -> list[np.ndarray]:
    content, place, columns = inflate(record), 0, []
    for _ in range(_NUM_COLUMNS):
        _check(place + _COLUMN.size <= len(content), "a column is missing")
        count, width = _COLUMN.unpack_from(content, place)
        place += _COLUMN.size
        _check(1 <= width <= 4 and place + count * width <= len(content), "a column is cut short")
        planes = np.frombuffer(content, np.uint8, count * width, place).reshape(width, count)
        values = planes[0].astype(np.int64)
        for byte in range(1, width):
            values |= planes[byte].astype(np.int64) << 8 * byte
        columns.append(values)
        place += count * width
    _check(place == len(content), "there are bytes after the last column")
    return columns


def inflate(compressed: bytes) -> bytes:
    try:
        return zlib.decompress(compressed)
    except zlib.error as error:
        raise ValueError("the compressed data fails its check") from error


def _check(condition: object, fault: str) -> None:
    if not condition:
        raise ValueError(fault)
