"""Reading OpenFst files. OpenFst itself trusts their counts, and aborts, so it never sees one."""

import struct
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import kaldifst
import numpy as np

from asrkit.errors import AsrkitError, require
from asrkit.graph.graph import Graph
from asrkit.graph.numbering import renumber, trimmed
from asrkit.graph.openfst import ARC, MAGIC, STATE, FstArrays, graph_of
from asrkit.kaldi.files import read_content
from asrkit.kaldi.fst_text import read_text_fst
from asrkit.kaldi.symbols import Symbols
from asrkit.kernels.jit import kernel
from asrkit.kernels.ragged import offsets_of, rows_of

_SYMBOLS_MAGIC = 2125658996
_HAS_INPUT_SYMBOLS, _HAS_OUTPUT_SYMBOLS, _IS_ALIGNED = 1, 2, 4
_ALIGNED_VERSION, _ALIGNMENT = 1, 16  # of a const FST
_UNKNOWN = -1  # the number of states of a vector FST that was written to a pipe
# In 32-bit cells, a vector FST's state is a final cost, a 64-bit count, and that many arcs.
_STATE_CELLS, _ARC_CELLS = 3, 4


class FstFile(NamedTuple):
    """A graph, with what a binary file may say of it."""

    graph: Graph
    is_log: bool = False  # whether its weights are of the log semiring
    inputs: Symbols | None = None
    outputs: Symbols | None = None


class _Bytes:
    def __init__(self, path: Path, content: bytes) -> None:
        self.path, self._content, self._position = path, content, 0

    @property
    def remaining(self) -> int:
        return len(self._content) - self._position

    def check(self, condition: object, cause: str) -> None:
        if not condition:
            raise AsrkitError(f"{self.path}: {cause}. It is truncated or damaged. Copy it again.")

    def take(self, count: int, size: int, things: str) -> memoryview:
        if not 0 <= count * size <= self.remaining:
            self.check(False, f"it should have {count:,} {things}, which the file cannot hold")
        self._position += count * size
        return memoryview(self._content)[self._position - count * size : self._position]

    def numbers(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self.take(struct.calcsize(layout), 1, "more bytes"))

    def string(self) -> str:
        [length] = self.numbers("<i")
        return bytes(self.take(length, 1, "letters in a name")).decode(errors="replace")

    def align(self) -> None:
        self.take(-self._position % _ALIGNMENT, 1, "more bytes")


def read_fst(path: Path, inputs: Symbols, outputs: Symbols) -> Graph:
    """The part that lies on paths, with its labels as they are. Only text needs the symbols."""
    return read_fst_file(path, inputs, outputs).graph


def read_fst_file(path: Path, inputs: Symbols, outputs: Symbols) -> FstFile:
    content, file = read_content(path), FstFile(Graph.empty())
    if content.startswith(struct.pack("<i", MAGIC)):
        fst, file = _read_binary(_Bytes(path, content))
    else:
        require(path.is_file(), f"{path}: a text FST cannot come from a pipe. Save it to a file.")
        fst = read_text_fst(path, inputs, outputs)
    _check(fst, path)
    graph = graph_of(fst)
    graph = trimmed(Graph.build(graph.select(graph.scores > -np.inf)))
    require(graph.num_arcs, _accepts_nothing(path))
    return file._replace(graph=renumber(graph))


def graph_of_fst(fst: kaldifst.StdVectorFst) -> Graph:
    """The part of an FST in memory that lies on paths. It has no arcs if there is none."""
    if fst.start < 0:
        return Graph.empty()
    with TemporaryDirectory() as folder:
        fst.write(str(path := Path(folder, "fst")))
        return trimmed(graph_of(_read_binary(_Bytes(path, path.read_bytes()))[0]))


def _accepts_nothing(path: Path) -> str:
    return f"{path}: no path leads from its start to a final state. Check how it was built."


def _check(fst: FstArrays, path: Path) -> None:
    require(len(fst.final_costs) and fst.start != -1, _accepts_nothing(path))
    states, destinations = len(fst.final_costs), fst.arcs["destination"]
    labels, words, costs = fst.arcs["label"], fst.arcs["word"], fst.arcs["cost"]
    faults = {
        "its start is not one of its states": not 0 <= fst.start < states,
        "an arc leads to no state": ((destinations < 0) | (destinations >= states)).any(),
        "a label is negative": (labels < 0).any() or (words < 0).any(),
        "a cost is NaN or -infinity": not all(
            (c > -np.inf).all() for c in (costs, fst.final_costs)
        ),
    }
    for fault, is_found in faults.items():
        require(not is_found, f"{path}: {fault}. It is damaged. Copy or build it again.")


def _read_binary(file: _Bytes) -> tuple[FstArrays, FstFile]:
    """The states and arcs of a binary FST, and an `FstFile` with its header but no graph."""
    file.numbers("<i")
    kind, arc_kind = file.string()[:40], file.string()[:40]
    require(
        kind in ("vector", "const") and arc_kind in ("standard", "log"),
        f"{file.path}: this FST is of the type {kind!r} with {arc_kind!r} arcs, but must be vector "
        "or const, with standard or log arcs. Write it as text with fstprint, and give that.",
    )
    version, flags, _, start, num_states, num_arcs = file.numbers("<iiQqqq")
    inputs = _read_symbols(file) if flags & _HAS_INPUT_SYMBOLS else None
    outputs = _read_symbols(file) if flags & _HAS_OUTPUT_SYMBOLS else None
    header = FstFile(Graph.empty(), arc_kind == "log", inputs, outputs)
    if kind == "vector":
        return _read_vector(file, start, num_states), header

    def array(count: int, element: np.dtype, things: str) -> np.ndarray:
        if flags & _IS_ALIGNED or version == _ALIGNED_VERSION:
            file.align()
        return np.frombuffer(file.take(count, element.itemsize, things), element)

    states, arcs = array(num_states, STATE, "states"), array(num_arcs, ARC, "arcs")
    offsets = offsets_of(states["arcs"].astype(np.int64))
    file.check(
        offsets[-1] == num_arcs and (offsets[:-1] == states["first"]).all(),
        "its states do not fit its arcs",
    )
    return FstArrays(start, states["final"], rows_of(np.diff(offsets)), arcs), header


def _read_symbols(file: _Bytes) -> Symbols:
    file.check(file.numbers("<i") == (_SYMBOLS_MAGIC,), "a symbol table is missing")
    file.string()
    _, count = file.numbers("<qq")
    file.check(0 <= count <= file.remaining, f"it counts {count:,} symbols, too many for the file")
    entries = [(file.string(), file.numbers("<q")[0]) for _ in range(count)]
    return Symbols(file.path, {0: "<eps>"} | {number: name for name, number in entries})


def _read_vector(file: _Bytes, start: int, num_states: int) -> FstArrays:
    """Its header does not count the arcs."""
    cells = np.frombuffer(file.take(file.remaining // 4, 4, "cells"), "<i4").copy()
    heads = np.empty(len(cells) // _STATE_CELLS, np.int64)
    found = _find_states(cells, heads)
    file.check(found >= 0, "a state has more arcs than the file holds")
    file.check(num_states in (found, _UNKNOWN), f"it counts {num_states:,} states, not {found:,}")
    heads, is_arc = heads[:found], np.ones(len(cells), bool)
    is_arc[heads[:, None] + np.arange(_STATE_CELLS)] = False
    sources = rows_of(cells[heads + 1])
    return FstArrays(start, cells[heads].view("<f4"), sources, cells[is_arc].view(ARC))


@kernel
def _find_states(cells: np.ndarray, heads: np.ndarray) -> int:
    """Where each state begins. Returns their number, or -1 unless they fill the cells exactly."""
    position = count = 0
    while position + _STATE_CELLS <= len(cells):
        if cells[position + 1] < 0 or cells[position + 2] != 0:
            return -1
        heads[count] = position
        count += 1
        position += _STATE_CELLS + _ARC_CELLS * int(cells[position + 1])
    return count if position == len(cells) else -1
