"""Grammars and the entries of classes, as users write them."""

import re
from pathlib import Path

from asrkit.io.text import read_lines, text_lines
from asrkit.lm.grammars.automaton import Automaton
from asrkit.lm.grammars.fst import parse_fst
from asrkit.lm.grammars.jsgf import parse_jsgf
from asrkit.lm.grammars.lists import parse_list

_JSGF = re.compile(r"(?i:#JSGF)|grammar\s+\S+\s*;|(public\s*)?<[^<>]+>\s*=")
_FST = re.compile(r"[0-9]+\s+[0-9]+\s+\S")


def read_automaton(path: Path) -> Automaton:
    """JSGF, OpenFst's text or a list of phrases, told apart by what the file holds."""
    lines = list(read_lines(path))
    is_named_jsgf = path.suffix.lower() in (".jsgf", ".gram")
    return (parse_jsgf if is_named_jsgf else _parse)(lines, str(path))


def parse_automaton(text: str, source: str, may_import: bool = True) -> Automaton:
    """The same, from what such a file would hold. Unless it `may_import`, no file is read."""
    return _parse(list(text_lines(text, source)), source, may_import)


def _parse(lines: list[tuple[int, str]], source: str, may_import: bool = True) -> Automaton:
    if any(_JSGF.match(line) for _, line in lines):
        return parse_jsgf(lines, source, may_import)
    is_fst = bool(lines and _FST.match(lines[0][1]))
    return (parse_fst if is_fst else parse_list)(lines, source)
