"""The path with the fewest errors: the graph error rate of Ortmanns, Ney and Aubert (1997)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from asrkit.io.text import matching_form
from asrkit.kernels.jit import kernel
from asrkit.lattice.header import LatticeHeader
from asrkit.lattice.word_lattice import WordLattice


class OraclePath(NamedTuple):
    errors: int
    arcs: np.ndarray


class _Arcs(NamedTuple):
    offsets: np.ndarray
    destinations: np.ndarray
    labels: np.ndarray  # 0 for an arc that says nothing


class Oracle:
    """Compares words as scoring does: without fillers, case or the style of apostrophes."""

    def __init__(self, header: LatticeHeader) -> None:
        forms = list(map(matching_form, header.words))
        self._ids = {form: word for word, form in enumerate(forms, 1)}
        self._labels = np.array([0, *map(self._ids.get, forms)]) * header.is_spoken
        self._fillers = {forms[word - 1] for word in header.fillers}
        self._fillers -= {form for form in self._fillers if self._ids[form] in self._labels}

    def spoken(self, reference: Sequence[str]) -> list[str]:
        return [word for word in reference if matching_form(word) not in self._fillers]

    def __call__(self, lattice: WordLattice, reference: Sequence[str]) -> OraclePath:
        forms = map(matching_form, self.spoken(reference))
        wanted = np.array([self._ids.get(form, -1) for form in forms], np.int64)
        arcs = _Arcs(lattice.arc_offsets, lattice.destinations, self._labels[lattice.words])
        errors = np.empty((lattice.num_states, len(wanted) + 1), np.int32)
        _count_backwards(arcs, wanted, errors)
        taken = np.empty(lattice.num_states, np.int64)
        return OraclePath(int(errors[0, 0]), taken[: _follow(arcs, wanted, errors, taken)])


@kernel
def _count_backwards(arcs: _Arcs, wanted: np.ndarray, errors: np.ndarray) -> None:
    """Fill `errors[s, i]` with the fewest edits between `wanted[i:]` and a path on from s."""
    size = len(wanted)
    for state in range(len(errors) - 1, -1, -1):
        fewest = errors[state]
        for place in range(size + 1):
            fewest[place] = size - place if state == len(errors) - 1 else 1 << 30
        for arc in range(arcs.offsets[state], arcs.offsets[state + 1]):
            onward, label = errors[arcs.destinations[arc]], arcs.labels[arc]
            for place in range(size + 1):
                fewest[place] = min(fewest[place], onward[place] + (label != 0))
            for place in range(size if label else 0):
                fewest[place] = min(fewest[place], onward[place + 1] + (label != wanted[place]))
        for place in range(size - 1, -1, -1):
            fewest[place] = min(fewest[place], fewest[place + 1] + 1)


@kernel
def _follow(arcs: _Arcs, wanted: np.ndarray, errors: np.ndarray, taken: np.ndarray) -> int:
    state = place = length = 0
    while state < len(errors) - 1:
        fewest, chosen, step = errors[state, place], -1, 1  # a deletion, unless an arc is as good
        for arc in range(arcs.offsets[state], arcs.offsets[state + 1]):
            onward, label = errors[arcs.destinations[arc]], arcs.labels[arc]
            can_pair = label != 0 and place < len(wanted)
            if can_pair and onward[place + 1] + (label != wanted[place]) == fewest:
                chosen, step = arc, 1
            elif onward[place] + (label != 0) == fewest:
                chosen, step = arc, 0
        place += step
        if chosen >= 0:
            taken[length], state = chosen, arcs.destinations[chosen]
            length += 1
    return length
