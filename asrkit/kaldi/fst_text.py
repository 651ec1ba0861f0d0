"""OpenFst's text form, as `fstprint` writes it and `fstcompile` reads it.

An arc is `source destination input output [cost]`, or in an acceptor has one label. A final state
is `state [cost]`. The first line's state is the start. Labels are all ids, or all symbols.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asrkit.errors import AsrkitError, require
from asrkit.graph.openfst import ARC, FstArrays
from asrkit.io.text import read_lines
from asrkit.kaldi.symbols import Symbols, is_label


class _Lines(NamedTuple):
    path: Path
    numbers: list[int]
    fields: list[list[str]]

    def with_sizes(self, *sizes: int) -> "_Lines":
        kept = [index for index, fields in enumerate(self.fields) if len(fields) in sizes]
        return _Lines(self.path, [self.numbers[i] for i in kept], [self.fields[i] for i in kept])

    def column(self, index: int) -> list[str]:
        """Only a cost can be absent, and it is then 0."""
        return [fields[index] if index < len(fields) else "0" for fields in self.fields]

    def convert(self, index: int, meaning: Callable[[str], float | None], name: str) -> np.ndarray:
        texts = self.column(index)
        values = {text: meaning(text) for text in dict.fromkeys(texts)}
        for text, value in values.items():
            if value is None:
                raise AsrkitError(
                    f'{self.path}, line {self.numbers[texts.index(text)]}: "{text[:40]}" is not '
                    f"{name}. An arc is written: source destination input output [cost]."
                )
        return np.fromiter(map(values.get, texts), np.float64, len(texts))

    def states(self, index: int) -> np.ndarray:
        return self.convert(index, _number, "a state's number")

    def costs(self, index: int) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self.convert(index, _cost, "a cost").astype(np.float32)

    def labels(self, index: int, symbols: Symbols) -> np.ndarray:
        texts, ids = set(self.column(index)), symbols.ids
        if not all(map(is_label, texts)):
            return self.convert(index, ids.get, f"a symbol in {symbols.path}")
        require(
            not texts <= ids.keys() or all(ids[text] == int(text) for text in texts),
            f"{self.path}: its labels are numbers that are also symbols in {symbols.path}, so they "
            "may be either. Compile it with fstcompile, and give that file.",
        )
        return self.convert(index, _number, "a label")


def read_text_fst(path: Path, inputs: Symbols, outputs: Symbols) -> FstArrays:
    lines = _Lines(path, [], [])
    for number, line in read_lines(path):
        lines.numbers.append(number)
        lines.fields.append(line.split())
    require(lines.fields, f"{path}: it is empty. Give an OpenFst file, binary or text.")
    output = 2 if _is_acceptor(lines, outputs) else 3
    for number, fields in zip(lines.numbers, lines.fields, strict=True):
        if len(fields) > output + 2:
            raise AsrkitError(
                f"{path}, line {number}: it has {len(fields)} fields, but the arcs of this FST "
                f"have {output + 1}, and perhaps a cost. Give an OpenFst file, binary or text."
            )
    finals, inner = lines.with_sizes(1, 2), lines.with_sizes(3, 4, 5)
    # Numbers may be sparse, and none of them decides how much is allocated.
    named = [lines.states(0)[:1], finals.states(0), inner.states(0), inner.states(1)]
    states = np.unique(np.concatenate(named))
    [start], final_states, sources, destinations = map(states.searchsorted, named)
    final_costs = np.full(len(states), np.inf, np.float32)
    final_costs[final_states] = finals.costs(1)
    arcs = np.empty(len(sources), ARC)
    arcs["label"], arcs["word"] = inner.labels(2, inputs), inner.labels(output, outputs)
    arcs["cost"], arcs["destination"] = inner.costs(output + 1), destinations
    return FstArrays(int(start), final_costs, sources, arcs)


def _is_acceptor(lines: _Lines, outputs: Symbols) -> bool:
    """Four fields are a transducer's arc, unless the last can only be a cost."""
    sizes = set(map(len, lines.fields))
    if 3 in sizes or 5 in sizes:
        return 3 in sizes
    last = set(lines.with_sizes(4).column(3)) - outputs.ids.keys()
    return any(not is_label(text) and _cost(text) is not None for text in last)


def _number(text: str) -> int | None:
    return int(text) if is_label(text) else None


def _cost(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None
