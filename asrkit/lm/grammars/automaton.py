"""What every kind of grammar is read into: arcs that carry tokens as they were written."""

import math
from pathlib import Path
from typing import NamedTuple

from asrkit.errors import AsrkitError

START, END = 0, 1
MAX_ARCS, MAX_NESTING = 5_000_000, 100
MAX_GROWTH = 1_000_000  # arcs that a short file may turn into, in a few hundred MB

Line = tuple[int, str]


class Entry(NamedTuple):
    line: int
    tokens: tuple[str, ...]
    weight: float | None


class Automaton:
    """Paths run from `START` to `END`, which no arc leaves. Scores are natural logs.

    Attributes:
        arcs: Each is (source, destination, token or None, score).
        lines: Where each token first stands.
        tags: The text of each tag, by the index of its arc, which has no token.
        entries: Those of a list; None for any other grammar.
        may_guess: Whether words that the lexicon lacks get predicted pronunciations.
    """

    def __init__(self, source: str, unit: str = "line") -> None:
        self.source, self._unit, self._states = source, unit, 2
        self.arcs: list[tuple[int, int, str | None, float]] = []
        self.lines: dict[str, int] = {}
        self.tags: dict[int, str] = {}
        self.entries: list[Entry] | None = None
        self.may_guess, self.first_line = False, 1
        self.imports: list[Path] = []  # the other files that it was read from

    def new_state(self) -> int:
        self._states += 1
        return self._states - 1

    def add(self, source: int, to: int, token: str | None, score: float, line: int = 1) -> None:
        if len(self.arcs) == MAX_ARCS:
            raise self.error(
                line, f"the grammar expands to over {MAX_ARCS:,} arcs. Use an n-gram model instead."
            )
        if score > -math.inf:
            self.arcs.append((source, to, token, score))
            if token is not None:
                self.lines.setdefault(token, line)

    def add_tag(self, source: int, to: int, text: str, score: float, line: int) -> None:
        if score > -math.inf:
            self.tags[len(self.arcs)] = text
            self.add(source, to, None, score, line)

    def error(self, line: int, message: str) -> AsrkitError:
        return AsrkitError(f"{self.source}, {self._unit} {line}: {message}")
