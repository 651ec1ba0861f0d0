"""Phone ids, with each phone marked by its position in the word."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from asrkit.lang.pronunciations import Pronunciations

# Outside any word (optional silence), begin, end, internal, and a word of a single phone.
POSITIONS = ("", "B", "E", "I", "S")


@dataclass(frozen=True)
class PhoneSet:
    """The phone with id i is `phones[i - 1]`, a (name, position). Id 0 is an utterance's edge.

    Attributes:
        silences: Names of the phones that are not speech. The first may stand between words.
    """

    phones: tuple[tuple[str, str], ...]
    silences: tuple[str, ...]

    @classmethod
    def with_positions(cls, names: Sequence[str], silences: Sequence[str]) -> "PhoneSet":
        speech = sorted(set(names) - set(silences))
        phones = [(name, position) for name in silences for position in POSITIONS]
        phones += [(name, position) for name in speech for position in POSITIONS[1:]]
        return cls(tuple(phones), tuple(silences))

    @property
    def size(self) -> int:
        """One more than the highest id."""
        return len(self.phones) + 1

    @cached_property
    def ids(self) -> dict[tuple[str, str], int]:
        return {phone: index for index, phone in enumerate(self.phones, 1)}

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The phones without their positions."""
        return tuple(dict.fromkeys(name for name, _ in self.phones))

    @property
    def symbols(self) -> list[str]:
        """As Kaldi spells them: `AH_B`, and `SIL` outside any word."""
        return [f"{name}_{position}" if position else name for name, position in self.phones]

    @property
    def optional_silence(self) -> int:
        return self.ids[self.silences[0], ""]

    @cached_property
    def is_silence(self) -> np.ndarray:
        return np.array([False] + [name in self.silences for name, _ in self.phones])

    @cached_property
    def families(self) -> np.ndarray:
        """For each id, the index of its name in `names`; -1 for id 0."""
        return np.array([-1] + [self.names.index(name) for name, _ in self.phones])

    @cached_property
    def is_unmarked(self) -> np.ndarray:
        """A mask over the ids: speech without a position, as only a system from Kaldi has."""
        return self.at_positions("") & ~self.is_silence

    def at_positions(self, *positions: str) -> np.ndarray:
        """A mask over the ids."""
        return np.array([False] + [position in positions for _, position in self.phones])

    def encode(self, pronunciation: Sequence[str]) -> list[int]:
        """The ids of one word's phones."""
        positions = word_positions(len(pronunciation))
        return [self.ids[phone] for phone in zip(pronunciation, positions, strict=True)]

    def encode_all(self, entries: Pronunciations) -> np.ndarray:
        """The same for many words, end to end."""
        columns = np.zeros(len(entries.phones), np.int8)
        columns[entries.offsets[:-1]] += 1
        columns[entries.offsets[1:] - 1] += 2
        table = [[self.ids.get((name, x), 0) for x in "IBES"] for name in entries.names]
        if not (ids := np.array(table, np.int64).reshape(-1, 4)[entries.phones, columns]).all():
            missing = ids.argmin()
            raise KeyError((entries.names[entries.phones[missing]], "IBES"[columns[missing]]))
        return ids


def word_positions(length: int) -> str:
    """The position of each phone in a word of that many."""
    return "S" if length == 1 else "B" + "I" * (length - 2) + "E"
