"""Praat's TextGrid files: reading the long and the short text format, and writing the long one.

Both hold the same free-standing numbers, "strings" and <flags>; all else is comment.
"""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from asrkit.errors import AsrkitError, require
from asrkit.io.text import read_lines

_TOKEN = re.compile(r'"[^"]*(?:""[^"]*)*"|![^\n]*|[^\s"=]+|"')
_NUMBER = re.compile(r"[-+]?([0-9]+([.,][0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_ADVICE = "Open it in Praat, and save it again as a text file."
_DECIMALS = 6


class Interval(NamedTuple):
    start: float  # in seconds
    end: float
    text: str


class Tier(NamedTuple):
    name: str
    intervals: Sequence[Interval]


def read_textgrid(path: Path) -> list[Tier]:
    """The interval tiers, with their empty intervals too. Point tiers are passed over."""
    values = _Values(path)
    require(
        values.has_header(),
        f"{path}: this is not a TextGrid in one of Praat's text formats. {_ADVICE}",
    )
    values.skip_times()
    tiers = []
    for _ in range(values.count() if values.take("<", "<exists>") == "<exists>" else 0):
        kind, name = values.string(), values.string()
        values.skip_times()
        if kind == "IntervalTier":
            intervals = [
                Interval(values.number(), values.number(), values.string())
                for _ in range(values.count())
            ]
            tiers.append(Tier(name, intervals))
        else:
            for _ in range(values.count()):
                values.number()
                values.string()
    values.finish()
    return tiers


def format_textgrid(tiers: Sequence[Tier], duration: float) -> str:
    """Each tier's intervals must be in order. Gaps from 0 to `duration` become empty intervals.

    Praat allows no overlap and no interval without length, so those are clipped and dropped.
    """
    span = ["xmin = 0", f"xmax = {_time(duration)}"]
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *span]
    lines += ["tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for number, (name, given) in enumerate(tiers, 1):
        intervals = list(_tiling(given, round(duration, _DECIMALS)))
        fields = ['class = "IntervalTier"', f"name = {_quoted(name)}", *span]
        fields.append(f"intervals: size = {len(intervals)}")
        for index, (start, end, text) in enumerate(intervals, 1):
            fields += [f"intervals [{index}]:", f"    xmin = {_time(start)}"]
            fields += [f"    xmax = {_time(end)}", f"    text = {_quoted(text)}"]
        lines += [f"    item [{number}]:", *(" " * 8 + field for field in fields)]
    return "\n".join(lines) + "\n"


def _tiling(intervals: Sequence[Interval], duration: float) -> Iterator[Interval]:
    reached = 0.0
    for start, end, text in intervals:
        start, end = max(round(start, _DECIMALS), reached), min(round(end, _DECIMALS), duration)
        if start < end:
            if reached < start:
                yield Interval(reached, start, "")
            yield Interval(start, end, text)
            reached = end
    if reached < duration or not reached:
        yield Interval(reached, duration, "")


def _time(seconds: float) -> str:
    return f"{seconds:.{_DECIMALS}f}".rstrip("0").rstrip(".")


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


class _Values:
    """The values of a file, taken one at a time by the type that must come next."""

    def __init__(self, path: Path) -> None:
        self._path, self._lines = path, list(read_lines(path))
        self._text, self._place = "\n".join(line for _, line in self._lines), 0
        self._tokens = (
            match
            for match in _TOKEN.finditer(self._text)
            if match[0][0] in '"<' or _NUMBER.fullmatch(match[0])
        )

    def has_header(self) -> bool:
        first, second = next(self._tokens, None), next(self._tokens, None)
        return bool(first and second and "ooTextFile" in first[0] and "TextGrid" in second[0])

    def take(self, starts: str, expected: str) -> str:
        match = next(self._tokens, None)
        if match is None or match[0] == '"':
            raise AsrkitError(f"{self._path}: the TextGrid ends early. Copy or save it again.")
        self._place = match.start()
        if match[0][0] not in starts:
            raise self._error(f"expected {expected}, but found {match[0][:40]!r}")
        return match[0]

    def string(self) -> str:
        return self.take('"', "text in double quotes")[1:-1].replace('""', '"')

    def number(self) -> float:
        value = float(self.take("+-.0123456789", "a number").replace(",", "."))
        if not math.isfinite(value):
            raise self._error("the number is too large")
        return value

    def count(self) -> int:
        value = self.number()
        if value < 0 or not value.is_integer():
            raise self._error(f"expected a count, but found {value:g}")
        return int(value)

    def skip_times(self) -> None:
        self.number()
        self.number()

    def finish(self) -> None:
        if match := next(self._tokens, None):
            self._place = match.start()
            raise self._error("there are more tiers or intervals than its sizes say")

    def _error(self, cause: str) -> AsrkitError:
        line = self._lines[self._text.count("\n", 0, self._place)][0]
        return AsrkitError(f"{self._path}, line {line}: {cause}. {_ADVICE}")
