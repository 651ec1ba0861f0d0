"""Pronunciations, one at a time and as columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Any, NamedTuple, overload

import numpy as np

from asrkit.kernels.ragged import offsets_of

Phones = tuple[str, ...]


class Pronunciation(NamedTuple):
    word: str
    phones: Phones
    probability: float = 1.0


Row = tuple[str, Sequence[str], float]


@dataclass(frozen=True, eq=False)
class Pronunciations(Sequence[Pronunciation]):
    """A sequence that makes its entries on demand. As objects, CMUdict's would take 100 MB."""

    words: tuple[str, ...]  # [rows]
    names: Phones
    phones: np.ndarray  # indices into `names`
    offsets: np.ndarray  # [rows + 1], into `phones`
    probabilities: np.ndarray  # [rows]

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "Pronunciations":
        sounds = [row[1] for row in rows]
        names = tuple(sorted(set(chain.from_iterable(sounds))))
        index = {name: number for number, name in enumerate(names)}
        return cls(
            tuple(row[0] for row in rows),
            names,
            np.fromiter(map(index.__getitem__, chain.from_iterable(sounds)), np.int32),
            offsets_of(np.fromiter(map(len, sounds), np.int64)),
            np.array([row[2] for row in rows], float),
        )

    def __add__(self, other: "Pronunciations") -> "Pronunciations":
        return Pronunciations(
            self.words + other.words,
            self.names + other.names,
            np.append(self.phones, other.phones + len(self.names)),
            np.append(self.offsets, other.offsets[1:] + len(self.phones)),
            np.append(self.probabilities, other.probabilities),
        )

    def __len__(self) -> int:
        return len(self.words)

    @overload
    def __getitem__(self, row: int) -> Pronunciation: ...
    @overload
    def __getitem__(self, row: slice) -> tuple[Pronunciation, ...]: ...
    def __getitem__(self, row: Any) -> Any:
        row = range(len(self))[row]
        if isinstance(row, range):
            return tuple(map(self.__getitem__, row))
        phones = self.phones[self.offsets[row] : self.offsets[row + 1]].tolist()
        sound = tuple(map(self.names.__getitem__, phones))
        return Pronunciation(self.words[row], sound, float(self.probabilities[row]))

    def __iter__(self) -> Iterator[Pronunciation]:
        names = tuple(np.array(self.names, object)[self.phones])
        sounds = (names[start:stop] for start, stop in pairwise(self.offsets.tolist()))
        return map(Pronunciation, self.words, sounds, self.probabilities.tolist())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and tuple(self) == tuple(other)
