"""Symbol tables, such as `words.txt` and `phones.txt`."""

import re
from pathlib import Path
from typing import NamedTuple

from asrkit.errors import AsrkitError, require
from asrkit.io.text import read_lines

_LABEL = re.compile("[0-9]{1,10}")
_DISAMBIGUATION = re.compile("#[0-9]+")


class Symbols(NamedTuple):
    path: Path
    names: dict[int, str]  # 0 is epsilon

    @property
    def ids(self) -> dict[str, int]:
        return {name: number for number, name in self.names.items()}

    def name(self, number: int, user: Path) -> str:
        """`user` is the file that has the number."""
        if number not in self.names:
            raise AsrkitError(
                f"{user}: it uses the id {number}, which {self.path} lacks. "
                "Give the files that it was made with."
            )
        return self.names[number]


def is_label(text: str) -> bool:
    return bool(_LABEL.fullmatch(text)) and int(text) < 1 << 31


def is_disambiguation(name: str) -> bool:
    return bool(_DISAMBIGUATION.fullmatch(name))


def read_symbols(path: Path) -> Symbols:
    names: dict[int, str] = {}
    for number, line in read_lines(path):
        fields = line.split()
        if len(fields) != 2 or not is_label(fields[1]):
            raise AsrkitError(
                f'{path}, line {number}: expected a symbol and its id, but found "{line[:60]}". '
                "Give a table such as words.txt."
            )
        if (first := names.setdefault(int(fields[1]), fields[0])) != fields[0]:
            raise AsrkitError(
                f'{path}, line {number}: "{fields[0]}" has the id of "{first}". '
                "Give each symbol its own."
            )
    require(names, f"{path}: it is empty. Each line should be a symbol and its id.")
    return Symbols(path, {0: "<eps>"} | names)
