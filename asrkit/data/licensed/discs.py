"""The files of a corpus that came on several discs, and the kinds of list that NIST put on them."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from asrkit.data.folders import require_folder, walk
from asrkit.errors import require
from asrkit.io.text import read_lines

_LABELLED = re.compile(r"(.*)\(\s*(\w+)\s*\)")


class Discs:
    """Finds a file by the end of its path, in any case. So discs may lie apart, or be merged."""

    def __init__(self, root: Path, advice: str) -> None:
        require_folder(root, advice)
        self.root, self._advice = root, advice
        self._paths: dict[str, list[str]] = defaultdict(list)  # by name; Paths would be slow
        for folder, names in walk(root):
            for name in names:
                self._paths[name.lower()].append(f"{folder}{os.sep}{name}")

    def all(self, ending: str) -> list[Path]:
        """In the order of their folders' names."""
        ending = "/" + ending.lower().lstrip("/")
        paths = map(Path, self._paths.get(ending.rpartition("/")[2], ()))
        return [path for path in paths if path.as_posix().lower().endswith(ending)]

    def first(self, *endings: str) -> Path | None:
        return next((path for ending in endings for path in self.all(ending)), None)

    def needed(self, ending: str) -> Path:
        paths = self.all(ending)
        require(paths, f"{self.root}: there is no {ending} in it. {self._advice}")
        return paths[0]

    def named(self, pattern: str) -> list[Path]:
        """All whose names, in lower case, match this regular expression."""
        names = filter(re.compile(pattern).fullmatch, self._paths)
        return sorted(Path(path) for name in names for path in self._paths[name])


def listed_lines(path: Path) -> Iterator[tuple[str, str]]:
    """Each line that is not a comment, after the place where it stands."""
    lines = read_lines(path)
    return ((f"{path}, line {number}", line) for number, line in lines if not line.startswith(";"))


def read_labelled(path: Path) -> dict[str, str]:
    """Lines of `words (id)`, by the id in lower case. Other lines name no utterance."""
    matches = (_LABELLED.fullmatch(line) for _, line in listed_lines(path))
    return {match[2].lower(): match[1].strip() for match in matches if match}
