"""The header and rows of a CSV or TSV file, as programs, spreadsheets and people write them."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from asrkit.data.forms.paths import is_audio_name
from asrkit.io.text import read_lines

# Each role's column names, the likeliest first, in lower case and with nothing between words.
_NAMES = {
    "audio": "path audio audiopath audiofilepath audiofile audiofilename wav wavpath wavfilename "
    "wavfile filepath filename file clip recording",
    "text": "sentence text transcript transcription words wrd normalizedtext rawtext utterance",
    "speaker": "speaker speakerid clientid spk spkid speakername",
    "id": "utteranceid uttid utt segmentid id",
    "start": "start starttime begin begintime offset",
    "end": "end endtime stop",
    "duration": "duration",
    "channel": "channel",
}
_DELIMITERS = "\t,;|"
_MAX_PREAMBLE = 20  # lines of titles and comments above the header
_MAX_CELL_LINES = 200


class Layout(NamedTuple):
    delimiter: str
    columns: dict[str, int]  # by role
    header: Sequence[str]  # empty if there is none
    width: int
    first_line: int  # the number of the first line that may be a row


def find_layout(path: Path) -> Layout | None:
    """From the first line that names an audio column, or else from a first row of data."""
    lines = list(islice(read_lines(path, keep_tabs=True), _MAX_PREAMBLE))
    lone = None
    for number, line in lines:
        splits = [(delimiter, _split(line, delimiter)) for delimiter in _DELIMITERS]
        delimiter, cells = max(splits, key=lambda split: len(_roles(split[1])))
        if "audio" in (columns := _roles(cells)):
            layout = Layout(delimiter, columns, cells, len(cells), number + 1)
            if len(columns) > 1:
                return layout
            lone = lone or layout  # which could be a title, with the header still to come
        elif any(is_audio_name(cell) for _, cells in splits for cell in cells):
            break
    return lone or (_without_header(lines) if lines else None)


def read_rows(path: Path, layout: Layout) -> Iterator[tuple[int, list[str]]]:
    """Each row that holds anything, with its line. A repeated header is passed over."""
    lines = [each for each in read_lines(path, keep_tabs=True) if each[0] >= layout.first_line]
    index = 0
    while index < len(lines):
        cells, count = _row_at(lines, index, layout.delimiter)
        if any(cells) and cells != layout.header:
            yield lines[index][0], cells
        index += count


def _row_at(lines: list[tuple[int, str]], index: int, delimiter: str) -> tuple[list[str], int]:
    """The cells, and how many lines they take.

    Common Voice never quotes, and its sentences may open a quotation that they do not close. So a
    cell does not run on into a line that names audio of its own.
    """
    text = lines[index][1]
    if text.count('"') % 2:
        for count, (_, line) in enumerate(lines[index + 1 : index + _MAX_CELL_LINES], 2):
            if any(is_audio_name(cell.strip('" ')) for cell in line.split(delimiter)):
                break
            text += " " + line
            if line.count('"') % 2:
                if cells := _quoted_cells(text, delimiter):
                    return cells, count
                break
    return _split(lines[index][1], delimiter), 1


def _split(line: str, delimiter: str) -> list[str]:
    cells = _quoted_cells(line, delimiter) if '"' in line else None
    return cells or [cell.strip() for cell in line.split(delimiter)]


def _quoted_cells(line: str, delimiter: str) -> list[str] | None:
    """None if the quotes are not those of CSV."""
    unpadded = re.sub(rf'" +(?={re.escape(delimiter)})', '"', line)
    for text in (line, unpadded):
        try:
            reader = csv.reader([text], delimiter=delimiter, skipinitialspace=True, strict=True)
            return [cell.strip() for cell in next(reader)]
        except csv.Error:
            continue
    return None


def _roles(cells: Sequence[str]) -> dict[str, int]:
    names = [re.sub(r"[\W_]|\((s|sec|seconds)\)", "", cell.lower()) for cell in cells]
    found = {
        role: [names.index(name) for name in choices.split() if name in names]
        for role, choices in _NAMES.items()
    }
    return {role: indexes[0] for role, indexes in found.items() if indexes}


def _without_header(lines: list[tuple[int, str]]) -> Layout | None:
    """Only where the columns cannot be mistaken: `audio`, `audio, text`, and LJ Speech's three."""
    for delimiter in _DELIMITERS:
        rows = [_split(line, delimiter) for _, line in lines]
        first = rows[0]
        is_lj_speech = delimiter == "|" and {len(row) for row in rows} == {3}
        if is_lj_speech and all(row[1][:1] == row[2][:1] or " " in row[1] for row in rows):
            return Layout(delimiter, {"audio": 0, "text": 2}, [], 3, 1)
        if len(first) == 2 and (is_audio_name(first[0]) or delimiter == "|"):
            return Layout(delimiter, {"audio": 0, "text": 1}, [], 2, 1)
    if all(is_audio_name(line.strip()) and "\t" not in line for _, line in lines):
        return Layout("\t", {"audio": 0}, [], 1, 1)
    return None
