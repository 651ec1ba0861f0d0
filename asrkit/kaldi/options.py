"""Files of command-line options, such as `mfcc.conf` and `splice_opts`."""

import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

from asrkit.errors import AsrkitError, require
from asrkit.io.text import read_lines

Value = TypeVar("Value")

_BOOLEANS = dict.fromkeys(["true", "t", "1", ""], True) | dict.fromkeys(["false", "f", "0"], False)


class Options:
    """Each option is taken once, so that `finish` can refuse those that nothing understood."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._given: dict[str, tuple[int, str]] = {}
        for number, line in read_lines(path) if path else ():
            for field in line.partition("#")[0].split():
                name, _, value = field.partition("=")
                require(
                    name.startswith("--"),
                    f'{path}, line {number}: "{field}" is not an option. Write --name=value.',
                )
                self._given[name[2:].lower().replace("_", "-")] = number, value
        self._unread = dict.fromkeys(self._given)

    def text(self, name: str, default: str) -> str:
        return self._take(name, default, str, "text")

    def flag(self, name: str, default: bool) -> bool:
        return self._take(name, default, lambda text: _BOOLEANS[text.lower()], "true or false")

    def integer(self, name: str, default: int, lowest: int, highest: int) -> int:
        allowed = range(lowest, highest + 1)
        expected = f"a whole number from {lowest} to {highest}"
        return self._take(name, default, lambda text: allowed[allowed.index(int(text))], expected)

    def real(self, name: str, default: float) -> float:
        return self._take(name, default, _moderate, "a number")

    def support(self, name: str, condition: bool) -> None:
        """Refuse the option's value unless the condition holds."""
        if not condition:
            number, value = self._given[name]
            raise AsrkitError(
                f"{self.path}, line {number}: asrkit's front end has nothing like "
                f"--{name}={value}. If the system was trained with it, it cannot be imported."
            )

    def finish(self, harmless: Iterable[str] = ()) -> None:
        for name in self._unread:
            self.support(name, name in (*harmless, "verbose", "print-args"))

    def _take(
        self, name: str, default: Value, convert: Callable[[str], Value], expected: str
    ) -> Value:
        if name not in self._given:
            return default
        self._unread.pop(name, None)
        number, value = self._given[name]
        try:
            return convert(value)
        except (ValueError, KeyError):
            raise AsrkitError(
                f'{self.path}, line {number}: --{name} is "{value}", but must be {expected}.'
            ) from None


def _moderate(text: str) -> float:
    if not math.isfinite(value := float(text)) or abs(value) > 1e9:
        raise ValueError(text)
    return value
