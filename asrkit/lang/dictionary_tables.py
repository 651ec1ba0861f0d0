"""Dictionaries that were saved from a spreadsheet, as the plain lines that they stand for."""

import csv
import logging
import re
from collections.abc import Iterator
from pathlib import Path

from asrkit.errors import AsrkitError, some_of
from asrkit.io.text import read_lines

logger = logging.getLogger(__name__)

Line = tuple[int, str]

_SAMPLE_LINES, _MAX_TITLE_LINES = 1000, 20
_MOST = 0.7  # of the lines, which decide what the file is
# The headings of the word, its probability and its phones.
_HEADINGS = (
    re.compile("words?|spelling|orthography|graphemes?|headword|entry|token"),
    re.compile("prob(ability)?|weight"),
    re.compile("phones|phonemes?|pron(unciations?)?|transcription|ipa|arpabet"),
)
# Where a first cell ends. The comma of `,COMMA` or of `1,000` is a letter.
_FIRST_CELL = {
    "\t": re.compile(r"\S+ *\t\s*\S"),
    ";": re.compile(r"[^\s;]+;(?!.*[^0-9],)"),  # with no comma after it but a decimal one
    ",": re.compile(r"[^\s,]+,(?<![0-9],)|[^\s,]+,(?![0-9]{3})"),
}
_NUMBER = re.compile(r"[-+]?[0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?")
_FRACTION = re.compile(r"[01]?[.,][0-9]+")


def plain_lines(path: Path) -> Iterator[Line]:
    """Numbered lines of `word [probability] phones`, with spaces between the fields.

    Cells may be parted by tabs, commas or semicolons, and quoted. Under a heading, columns go by
    their names, and other columns and the lines above are passed over.
    """
    lines = list(read_lines(path, keep_tabs=True))
    for count, (_, line) in enumerate(lines[:_MAX_TITLE_LINES], 1):
        if not any(each in line for each in _FIRST_CELL) and _is_plain_heading(line):
            lines = lines[count:]
            break
        for separator in _FIRST_CELL:
            if columns := _named_columns(line.replace('"', "").split(separator)):
                return _under_heading(lines[count:], separator, columns, path)
    lines = [(number, line.lstrip()) for number, line in lines if line.strip()]
    sample = [line for _, line in lines[:_SAMPLE_LINES] if _has_entry(line)]
    for separator, first_cell in _FIRST_CELL.items():
        if sum(1 for line in sample if first_cell.match(line)) > _MOST * len(sample):
            rows = {number: _cells(line, separator, path, number) for number, line in lines}
            _check_probabilities(rows, path)
            return _joined(rows, path)
    return iter(lines)


def _is_plain_heading(line: str) -> bool:
    return len(line.split()) <= len(_HEADINGS) and bool(_named_columns(line.split()))


def _named_columns(cells: list[str]) -> list[slice] | None:
    """Those of `_HEADINGS`, if this is a heading. Phones that come last may run over many cells."""
    names = [cell.strip().lower() for cell in cells]
    word, probability, phones = (
        next((slice(i, i + 1) for i, name in enumerate(names) if heading.fullmatch(name)), slice(0))
        for heading in _HEADINGS
    )
    if not (word.stop and phones.stop):
        return None
    return [word, probability, phones if any(names[phones.stop :]) else slice(phones.start, None)]


def _under_heading(
    lines: list[Line], separator: str, columns: list[slice], path: Path
) -> Iterator[Line]:
    rows = {}
    for number, line in lines:
        cells = _cells(line, separator, path, number)
        if line.startswith((";;", "# ")) or not "".join(cells).strip():
            continue
        word, probability, phones = (" ".join(cells[column]).strip() for column in columns)
        if not word:
            raise AsrkitError(f"{path}, line {number}: it has no word. Add it, or remove the line.")
        if probability and not _NUMBER.fullmatch(probability):
            raise _not_a_probability(path, number, probability)
        rows[number] = [word, probability or ("1.0" if columns[1].stop else ""), phones]
    return _joined(rows, path)


def _has_entry(line: str) -> bool:
    return bool(line.strip(',;\t"')) and not _is_comment(line)


def _is_comment(line: str) -> bool:
    return line.startswith((";;", "#"))


def _cells(line: str, separator: str, path: Path, number: int) -> list[str]:
    if line.startswith(";;"):  # a comment, or empty cells
        return [line if line.strip(";") else ""]
    if separator == "\t":  # here a lone quote is a letter, or X-SAMPA's stress
        cells = line.split("\t")
        return cells if '"' not in line else [_unquoted(cell.strip()) for cell in cells]
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise AsrkitError(
            f"{path}, line {number}: this is not a row of a table ({error}). Correct it."
        ) from error


def _unquoted(cell: str) -> str:
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] == '"'
    return cell[1:-1].replace('""', '"') if is_quoted else cell


def _check_probabilities(rows: dict[int, list[str]], path: Path) -> None:
    """In a column of probabilities, `n/a` must not become a phone."""
    column = {
        number: cells[1].strip()
        for number, cells in rows.items()
        if len(cells) > 2 and cells[2].strip() and not _is_comment(cells[0])
    }
    odd = [number for number, cell in column.items() if cell and not _NUMBER.fullmatch(cell)]
    if odd and len(odd) <= (1 - _MOST) * len(column) and any(map(_FRACTION.match, column.values())):
        raise _not_a_probability(path, odd[0], column[odd[0]])


def _not_a_probability(path: Path, number: int, cell: str) -> AsrkitError:
    return AsrkitError(
        f'{path}, line {number}: "{cell[:40]}" stands in the column of the probability. '
        "Write a number above 0 and at most 1."
    )


def _joined(rows: dict[int, list[str]], path: Path) -> Iterator[Line]:
    """A first cell with spaces is a phrase, unless what follows its first word could be phones."""
    phones = {field for cells in rows.values() for cell in cells[1:] for field in cell.split()}
    phrases = []
    for number, cells in rows.items():
        rest = [field for field in cells[0].split()[1:2] if not _NUMBER.fullmatch(field)]
        is_phrase = not phones.issuperset(rest) and len(cells) > 1 and not _is_comment(cells[0])
        if is_phrase and not _is_comment(cells[1].strip()):
            phrases.append(f'"{cells[0][:40]}" (line {number})')
        elif line := " ".join(cells).strip():
            yield number, line
    if phrases:
        logger.warning(
            "%s: a word cannot have spaces, so these are left out: %s. Join the parts with _ to "
            "keep one.",
            *(path, some_of(phrases)),
        )
