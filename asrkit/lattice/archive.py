"""A set's word lattices in one file, written and read one lattice at a time.

This is a stored format: see docs/lattices.md before changing it.
"""

import json
import math
import struct
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import safe_open

from asrkit.errors import AsrkitError, require, some_of
from asrkit.io.atomic import replacing
from asrkit.io.stored import Fields, Format, parsing
from asrkit.kernels.ragged import offsets_of
from asrkit.lang.phones import PhoneSet
from asrkit.lang.terms import Term
from asrkit.lattice.best_path import Weighting
from asrkit.lattice.header import LatticeHeader, TransitionTable, Utterance
from asrkit.lattice.lattice import WordLattice

LATTICES, LATTICES_FILE = Format("asrkit-lattices", 2), "lattices.safetensors"

_BEGINS_PHONE = "begins_phone"  # a column that version 1 lacks
_TABLE_BYTES = 312  # kept free for safetensors' table of arrays, which is known only at the end
MAX_FRAMES = 1 << 28  # of an utterance, and of all its arcs' alignments together

_COLUMN = struct.Struct("<IB")  # how many values follow, and how many bytes each has
_NUM_COLUMNS = 12
_LEVEL = 3  # higher levels take longer than they are worth


def write_lattices(
    path: Path, header: LatticeHeader, items: Iterable[tuple[Utterance, WordLattice | bytes]]
) -> None:
    """All at once or not at all. A lattice may already have been through `pack_lattice`."""
    entries: dict[str, Fields] = {}
    with replacing(path) as file:
        start = file.seek(8 + _TABLE_BYTES)
        for utterance, lattice in items:
            name = utterance.id
            require(name not in entries, f'{path}: two lattices have the id "{name}". Rename one.')
            record = lattice if isinstance(lattice, bytes) else pack_lattice(header, lattice)
            entries[name] = {**_utterance_fields(utterance), "bytes": file.write(record)}
        middle = file.tell() - start
        index = {**_header_fields(header), "utterances": list(entries.values())}
        end = middle + file.write(zlib.compress(json.dumps(index, allow_nan=False).encode(), 3))
        table = {
            "__metadata__": {"asrkit": LATTICES.encode({}, indent=None).decode()},
            "lattices": {"dtype": "U8", "shape": [middle], "data_offsets": [0, middle]},
            "index": {"dtype": "U8", "shape": [end - middle], "data_offsets": [middle, end]},
        }
        file.seek(0)
        file.write(struct.pack("<Q", _TABLE_BYTES) + json.dumps(table).encode().ljust(_TABLE_BYTES))


class LatticeArchive:
    """Opens a file of lattices, or the folder that holds one. Threads may share it.

    Attributes:
        utterances: By id, in the order of their ids.
    """

    def __init__(self, path: Path) -> None:
        self.path = path = _find_file(path)
        with parsing(path):
            file = safe_open(path, "numpy")
            LATTICES.checked(json.loads(file.metadata()["asrkit"]), path)
            index = json.loads(inflate(file.get_tensor("index").tobytes()))
            self.header, self._records = _read_header(index), file.get_slice("lattices")
            self._places = _places(index["utterances"], *self._records.get_shape())
            utterances = sorted(map(_read_utterance, index["utterances"]))
            self.utterances = {utterance.id: utterance for utterance in utterances}

    def __len__(self) -> int:
        return len(self.utterances)

    def __iter__(self) -> Iterator[tuple[Utterance, WordLattice]]:
        return ((utterance, self[name]) for name, utterance in self.utterances.items())

    def __getitem__(self, utterance: str) -> WordLattice:
        try:
            return unpack_lattice(self.header, self._records[self._places[utterance]].tobytes())
        except ValueError as error:
            raise AsrkitError(
                f"{self.path}, utterance {utterance}: the lattice is damaged ({error}). "
                "Copy the file again, or run the recipe again to restore it."
            ) from error


def _find_file(path: Path) -> Path:
    if path.is_dir() and not (path / LATTICES_FILE).is_file():
        nearby = [file for depth in (1, 2, 3) for file in path.glob("*/" * depth + LATTICES_FILE)]
        names = sorted(str(file.parent) for file in nearby if ".cache" not in file.parts)
        advice = "Give a folder such as OUT/tri3/decode/dev, which `asrkit run` leaves."
        advice = f"Did you mean {some_of(names)}?" if names else advice
        raise AsrkitError(f"{path}: this folder has no {LATTICES_FILE}. {advice}")
    path = path / LATTICES_FILE if path.is_dir() else path
    with parsing(path), path.open("rb") as file:
        require(
            file.read(9)[8:] == b"{",
            f"{path}: this is not a file of asrkit's lattices. "
            "If it is HTK SLF, convert it with: asrkit lattice from-slf",
        )
    return path


def _header_fields(header: LatticeHeader) -> Fields:
    columns = {name: ids.tolist() for name, ids in header.transitions._asdict().items()}
    return {
        "words": header.words,
        "fillers": sorted(header.fillers),
        "frame_seconds": float(header.frame_seconds),
        "lead_seconds": float(header.lead_seconds),
        "confidence_scale": float(header.confidence_scale),
        "lm_weight": float(header.weighting.lm_weight),
        "word_penalty": float(header.weighting.word_penalty),
        "phones": header.phones.phones,
        "silence_phones": header.phones.silences,
        "transitions": columns,
        "terms": [[word, *term[:3]] for word, term in header.terms.items()],
    }


def _read_header(index: Fields) -> LatticeHeader:
    words = _texts(index["words"])
    fillers = frozenset(_integers(index["fillers"], len(words) + 1).tolist())
    phones = tuple((name, position) for name, position in map(_texts, index["phones"]))
    columns = {_BEGINS_PHONE: index["transitions"]["loops"], **index["transitions"]}
    limits = {"phones": len(phones) + 1, "loops": len(columns["loops"])}
    table = [_integers(columns[k], limits.get(k, 1 << 24)) for k in TransitionTable._fields]
    if {len(column) for column in table} != {max(limits["loops"], 1)}:
        raise ValueError("the transitions are miscounted")
    frame_seconds, lm_weight = _number(index["frame_seconds"], 1e-9), index["lm_weight"]
    weighting = Weighting(_number(lm_weight, 1e-9), _number(index["word_penalty"], -math.inf))
    phone_set = PhoneSet(phones, _texts(index["silence_phones"]))
    transitions = TransitionTable(*table)
    if _BEGINS_PHONE not in index["transitions"]:
        transitions = transitions._replace(begins_phone=transitions.leaves_state_zero)
    lead = _number(index.get("lead_seconds", 0.0), -math.inf)
    scale = _number(index.get("confidence_scale", 1.0), 1e-9)
    rows = index.get("terms", [])
    terms = {word: Term(str(text), str(role), owner, ()) for word, text, role, owner in rows}
    _integers(list(terms), len(words) + 1)
    return LatticeHeader(
        words, fillers, frame_seconds, weighting, phone_set, transitions, terms, lead, scale
    )


def _utterance_fields(utterance: Utterance) -> Fields:
    removed = [[float(frame), float(seconds)] for frame, seconds in utterance.removed]
    duration = None if utterance.duration is None else float(utterance.duration)
    return utterance._asdict() | {"removed": removed, "duration": duration}


def _read_utterance(entry: Fields) -> Utterance:
    name, speaker = _texts([entry["id"], entry["speaker"]])
    removed = tuple((_number(frame), _number(seconds)) for frame, seconds in entry["removed"])
    duration = None if entry["duration"] is None else _number(entry["duration"])
    return Utterance(name, speaker, removed, duration)


def _places(entries: list[Fields], total: int) -> dict[str, slice]:
    sizes = _integers([entry["bytes"] for entry in entries], 1 << 31)
    ends = np.cumsum(sizes, dtype=np.int64).tolist()
    places = {e["id"]: slice(end - e["bytes"], end) for e, end in zip(entries, ends, strict=True)}
    if len(places) < len(entries) or sizes.sum(dtype=np.int64) != total or not sizes.all():
        raise ValueError("the index does not fit the lattices")
    return places


def _texts(values: list[Any]) -> tuple[str, ...]:
    if not isinstance(values, list) or set(map(type, values)) - {str}:
        raise ValueError("a name is not text")
    return tuple(values)


def _integers(values: list[Any], limit: int) -> np.ndarray:
    if not all(type(value) is int and 0 <= value < limit for value in values):
        raise ValueError("an id or a size is out of range")
    return np.array(values, np.int32)


def _number(value: Any, least: float = 0.0) -> float:
    if not (least <= value and abs(value) < 1e30):
        raise ValueError(f"{value} is out of range")
    return float(value)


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
