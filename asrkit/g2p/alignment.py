"""Cutting a lexicon's entries into graphones: a letter or two, with the phones that they stand for.

Expectation maximization over all the cuts of each entry, as in Deligne, Yvon and Bimbot (1995),
"Variable-length sequence matching for phonetic transcription using joint multigrams", and
Jiampojamarn, Kondrak and Sherif (2007), "Applying many-to-many alignments and hidden Markov models
to letter-to-phoneme conversion".
"""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from asrkit.kernels.jit import kernel
from asrkit.kernels.ragged import offsets_of, rows_of

# Of one entry. The probability of a longer one could underflow.
MAX_LETTERS = 60
MAX_PHONES_PER_LETTER = 8

_FREE = _FULL = -1
_PHONE_BITS = 32
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


class Graphone(NamedTuple):
    letters: str
    phones: tuple[str, ...]


class Segmentation(NamedTuple):
    """Entry n is `graphones[tokens[offsets[n] : offsets[n + 1]]]`.

    Among `graphones`, used or not, each letter has one of its own that has phones.
    """

    graphones: list[Graphone]
    tokens: np.ndarray
    offsets: np.ndarray


class _Runs(NamedTuple):
    """`ids[offsets[n] + i, k]` numbers the k symbols from position i of sequence n."""

    offsets: np.ndarray
    ids: np.ndarray


class _Entries(NamedTuple):
    letters: _Runs
    phones: _Runs
    widths: np.ndarray  # the most phones that a letter of each entry may take


class _Table(NamedTuple):
    """A hash table of graphones. A key is a run of letters and a run of phones."""

    keys: np.ndarray
    size: np.ndarray  # [1]
    weights: np.ndarray


class _Grid(NamedTuple):
    """One entry's cuts. A cell is a number of letters and of phones; an arc is a graphone."""

    sources: np.ndarray
    destinations: np.ndarray
    slots: np.ndarray
    forward: np.ndarray
    backward: np.ndarray
    best_arcs: np.ndarray


def can_segment(spelling: str, phones: Sequence[str]) -> bool:
    return len(spelling) <= MAX_LETTERS and 0 < len(phones) <= MAX_PHONES_PER_LETTER * len(spelling)


def segment(
    spellings: Sequence[str],
    pronunciations: Sequence[tuple[str, ...]],
    iterations: int,
    size_penalty: float,
) -> Segmentation:
    """The likeliest cut of each entry. All must pass `can_segment`.

    Likelihood alone favours few large graphones, which generalize badly. So a graphone's
    probability is raised to the power of 1 + `size_penalty` for each symbol past one a side.
    """
    lengths, sizes = (np.array([len(row) for row in side]) for side in (spellings, pronunciations))
    usual_width = max(round(sizes.sum() / lengths.sum()), 1) + 1
    widths = np.maximum(-(-sizes // lengths), usual_width).clip(max=MAX_PHONES_PER_LETTER)
    letters, letter_runs = _number_runs(spellings, 2)
    phones, phone_runs = _number_runs(pronunciations, int(widths.max()))
    entries = _Entries(letters, phones, widths)
    cells = (lengths + 1) * (sizes + 1)
    grid = _new_grid(cells.max(), (cells * (widths + 2)).max())

    table, counts = _first_counts(entries, grid)
    slots = np.flatnonzero(table.keys != _FREE)
    spelled, spoken = np.divmod(table.keys[slots], 1 << _PHONE_BITS)
    letter_counts, phone_counts = letter_runs.lengths[spelled], phone_runs.lengths[spoken]
    powers = 1 + size_penalty * (np.maximum(letter_counts, phone_counts) - 1)
    for iteration in range(iterations):
        if iteration:
            counts[:] = 0
            _expect(entries, table, grid, counts)
        table.weights[slots] = np.maximum(counts[slots] / counts.sum(), 1e-30) ** powers
    tokens, offsets = np.zeros(lengths.sum(), np.int64), np.zeros(len(lengths) + 1, np.int64)
    _cut(entries, table, grid, tokens, offsets)

    alone = np.flatnonzero((letter_counts == 1) & (phone_counts > 0))
    alone = alone[np.argsort(-counts[slots[alone]], kind="stable")]
    likeliest = slots[alone[np.unique(spelled[alone], return_index=True)[1]]]
    keys, tokens = np.unique(
        table.keys[np.append(tokens[: offsets[-1]], likeliest)], return_inverse=True
    )
    graphones = [
        Graphone("".join(letter_runs.spell(first)), phone_runs.spell(second))
        for first, second in zip(*np.divmod(keys, 1 << _PHONE_BITS), strict=True)
    ]
    return Segmentation(graphones, tokens[: offsets[-1]], offsets)


class _RunNames(NamedTuple):
    symbols: list[str]  # of all the sequences, end to end
    starts: np.ndarray  # by run id, one place in `symbols` where it occurs
    lengths: np.ndarray

    def spell(self, run: int) -> tuple[str, ...]:
        return tuple(self.symbols[self.starts[run] : self.starts[run] + self.lengths[run]])


def _number_runs(sequences: Sequence[Sequence[str]], longest: int) -> tuple[_Runs, _RunNames]:
    """Equal runs get equal ids. The empty run is 0."""
    symbols = list(chain.from_iterable(sequences))
    numbers = {symbol: number for number, symbol in enumerate(sorted(set(symbols)))}
    codes = np.fromiter(map(numbers.__getitem__, symbols), np.int64, len(symbols))
    sizes = np.array([len(sequence) for sequence in sequences])
    offsets = offsets_of(sizes)
    room = offsets[1:][rows_of(sizes)] - np.arange(len(codes))
    ids = np.zeros((len(codes) + 1, longest + 1), np.int32)
    starts, count = [np.zeros(1, np.int64)], 1
    for length in range(1, longest + 1):
        places = np.flatnonzero(room >= length)
        keys = ids[places, length - 1].astype(np.int64) * len(numbers) + codes[places + length - 1]
        distinct, runs = np.unique(keys, return_inverse=True)
        ids[places, length] = count + runs
        starts.append(np.zeros(len(distinct), np.int64))
        starts[-1][runs] = places
        count += len(distinct)
    lengths = rows_of(np.array([len(each) for each in starts]))
    return _Runs(offsets, ids), _RunNames(symbols, np.concatenate(starts), lengths)


def _new_grid(cells: int, arcs: int) -> _Grid:
    sources, destinations, slots = np.zeros((3, arcs), np.int64)
    forward, backward = np.zeros((2, cells))
    return _Grid(sources, destinations, slots, forward, backward, np.zeros(cells, np.int64))


def _first_counts(entries: _Entries, grid: _Grid) -> tuple[_Table, np.ndarray]:
    """Every graphone that some cut has, and its count if all cuts are equally likely."""
    slots = 1 << 12
    while True:
        table = _Table(np.full(slots, _FREE), np.zeros(1, np.int64), np.ones(slots))
        counts = np.zeros(slots)
        if _expect(entries, table, grid, counts) != _FULL:
            return table, counts
        slots *= 4


@kernel
def _expect(entries: _Entries, table: _Table, grid: _Grid, counts: np.ndarray) -> int:
    """Add each graphone's expected count to its slot. Returns `_FULL` if the table is."""
    for entry in range(len(entries.widths)):
        arcs, last = _lay_out(entries, entry, table, grid)
        if arcs == _FULL:
            return _FULL
        for arc in range(arcs):
            weight = table.weights[grid.slots[arc]]
            grid.forward[grid.destinations[arc]] += grid.forward[grid.sources[arc]] * weight
        if grid.forward[last] < 1e-300:
            continue
        grid.backward[last] = 1 / grid.forward[last]
        for arc in range(arcs - 1, -1, -1):
            onward = table.weights[grid.slots[arc]] * grid.backward[grid.destinations[arc]]
            grid.backward[grid.sources[arc]] += onward
            counts[grid.slots[arc]] += grid.forward[grid.sources[arc]] * onward
    return 0


@kernel
def _cut(
    entries: _Entries, table: _Table, grid: _Grid, tokens: np.ndarray, offsets: np.ndarray
) -> None:
    """Fill `tokens` with the slots of each entry's best path."""
    for entry in range(len(entries.widths)):
        arcs, last = _lay_out(entries, entry, table, grid)
        for cell in range(last):
            grid.backward[cell] = -np.inf
        for arc in range(arcs - 1, -1, -1):
            score = np.log(table.weights[grid.slots[arc]]) + grid.backward[grid.destinations[arc]]
            if score > grid.backward[grid.sources[arc]]:
                grid.backward[grid.sources[arc]], grid.best_arcs[grid.sources[arc]] = score, arc
        cell, place = 0, offsets[entry]
        while cell != last:
            tokens[place] = grid.slots[grid.best_arcs[cell]]
            cell, place = grid.destinations[grid.best_arcs[cell]], place + 1
        offsets[entry + 1] = place


@kernel
def _lay_out(entries: _Entries, entry: int, table: _Table, grid: _Grid) -> tuple[int, int]:
    """List an entry's arcs by source, and clear its cells. Returns their number and the last cell.

    One letter takes any number of phones up to the entry's width, and two letters take one phone.
    """
    letters, phones, width = entries.letters, entries.phones, entries.widths[entry]
    first_letter, first_phone = letters.offsets[entry], phones.offsets[entry]
    length = letters.offsets[entry + 1] - first_letter
    size = phones.offsets[entry + 1] - first_phone
    arcs, last = 0, length * (size + 1) + size
    for i in range(length):
        for j in range(max(size - (length - i) * width, 0), min(i * width, size) + 1):
            for shape in range(width + 2):
                spelled, spoken = (1, shape) if shape <= width else (2, 1)
                if not 0 <= size - j - spoken <= (length - i - spelled) * width:
                    continue
                run = np.int64(letters.ids[first_letter + i, spelled])
                slot = _slot(table, (run << _PHONE_BITS) + phones.ids[first_phone + j, spoken])
                if slot == _FULL:
                    return _FULL, last
                grid.sources[arcs], grid.slots[arcs] = i * (size + 1) + j, slot
                grid.destinations[arcs] = (i + spelled) * (size + 1) + j + spoken
                arcs += 1
    for cell in range(last + 1):
        grid.forward[cell] = grid.backward[cell] = 0
    grid.forward[0] = 1
    return arcs, last


@kernel
def _slot(table: _Table, key: int) -> int:
    """Where the key is. A new one is added."""
    mask = len(table.keys) - 1
    slot = np.int64((np.uint64(key) * _GOLDEN_RATIO) >> np.uint64(36)) & mask
    while table.keys[slot] != key:
        if table.keys[slot] == _FREE:
            if 2 * table.size[0] > mask:
                return _FULL
            table.keys[slot] = key
            table.size[0] += 1
        else:
            slot = (slot + 1) & mask
    return int(slot)
