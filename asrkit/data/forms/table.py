"""A table with a row for each utterance: CSV or TSV as Common Voice's, or JSON as NeMo's."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from asrkit.data.forms.listing import BadEntry, Entry, Fault, Listing, parse_seconds, parse_span
from asrkit.data.forms.manifests import json_items
from asrkit.data.forms.paths import (
    AudioFinder,
    folder_speakers,
    is_audio_name,
    short_names,
    tree_places,
)
from asrkit.errors import AsrkitError, require, some_of
from asrkit.io.text import MAX_LINE_LENGTH, read_lines

_SPLITS = "train", "training", "validation", "valid", "val", "dev", "test", "testing", "eval"
_Cells = Sequence[str | None]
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


class Layout(NamedTuple):
    delimiter: str
    columns: dict[str, int]  # by role
    header: Sequence[str]  # empty if there is none
    width: int
    first_line: int  # the number of the first line that may be a row


def list_table(path: Path, layout: Layout, needs_text: bool) -> Listing:
    rows = ((f"{path}, line {number}", cells) for number, cells in read_rows(path, layout))
    return _list_rows(Listing("a table", path), layout, rows, needs_text)


def list_json_table(path: Path, needs_text: bool) -> Listing:
    """An object is a row, and its keys are the columns."""
    items = list(json_items(path))
    keys = list(dict.fromkeys(key for _, fields in items for key in fields))
    columns = column_roles(keys)
    require(
        "audio" in columns,
        f"{path}: this JSON is not a Lhotse cut, recording or supervision, and none of "
        f"its keys ({some_of(keys, 12) or 'it has none'}) names audio files. Write an object on "
        'each line, such as {"audio_filepath": "a.wav", "text": "hello"}.',
    )
    listing, rows = Listing("a JSON table", path), []
    for origin, fields in items:
        if fields:
            rows.append((origin, [_cell(fields.get(key)) for key in keys]))
        else:
            reason = f"{origin}: it is not a whole JSON object. Correct it, or remove it."
            listing.leave_out(_row_name(path, origin), BadEntry(Fault.MALFORMED, reason))
    return _list_rows(listing, Layout("", columns, keys, len(keys), 1), rows, needs_text)


def _cell(value: object) -> str | None:
    if isinstance(value, dict):  # Hugging Face's audio is {"path": ...}
        value = value.get("path")
    if isinstance(value, list):
        value = " ".join(map(str, value))
    return None if value is None else unicodedata.normalize("NFC", str(value).strip().strip("\0"))


def _row_name(path: Path, origin: str) -> str:
    return "-".join([path.stem, *origin.split()[-2:]])


def _list_rows(
    listing: Listing, layout: Layout, given: Iterable[tuple[str, _Cells]], needs_text: bool
) -> Listing:
    path, rows = listing.path, []
    require(
        "text" in layout.columns or not needs_text,
        f"{path}: no column is known to hold the transcripts; its columns are "
        f'{some_of(layout.header, 30) or "not named"}. Name one "text" or "sentence".',
    )
    for origin, cells in given:
        try:
            if not str(cells[0]).startswith(("#", "```")) or len(cells) >= layout.width > 1:
                rows.append((origin, _by_role(cells, layout, origin)))
        except BadEntry as error:
            listing.leave_out(_row_name(path, origin), error)
    finder = AudioFinder(path, [row["audio"] for _, row in rows])
    files = {name: finder.find(name) for name in {row["audio"] for _, row in rows}}
    places = tree_places([files[row["audio"]] for _, row in rows])
    recordings = short_names(places.values())
    # For a table without that column. The folder of a split, such as train, is nobody's.
    speakers = {k: v for k, v in folder_speakers(places.values()).items() if v not in _SPLITS}
    # Rows that share a file are its segments. If nothing tells them apart, they are repeats.
    is_segmented = bool({"start", "end", "channel"} & set(layout.columns))
    totals, seen = Counter(files[row["audio"]] for _, row in rows), Counter[Path]()
    for origin, row in rows:
        audio = files[row["audio"]]
        place, recording = places[audio], recordings[places[audio]]
        seen[audio] += 1
        numbered = f"{recording}-{seen[audio]:04d}"
        name = row.get("id") or (numbered if is_segmented and totals[audio] > 1 else recording)
        speaker = row.get("speaker", speakers.get(place.rpartition("/")[0])) or None
        entry = Entry(name, origin, audio, row.get("text"), speaker, recording, place=place)
        try:
            listing.entries.append(_with_span(entry, row, "start" in layout.columns))
        except BadEntry as error:
            listing.drop(entry, error)
    return listing


def _by_role(cells: _Cells, layout: Layout, origin: str) -> dict[str, str]:
    width, columns = layout.width, layout.columns
    if any(cells[width:]) or len(cells) <= max(columns["audio"], columns.get("text", 0)):
        raise BadEntry(
            Fault.MALFORMED,
            f"{origin}: the row has {len(cells)} cells, where the table has {width}. "
            f"Give every cell, with double quotes around any that holds {layout.delimiter!r}.",
        )
    if not cells[columns["audio"]]:
        raise BadEntry(Fault.NO_AUDIO, f"{origin}: the row names no audio file. Add its path.")
    found = {role: cells[index] for role, index in columns.items() if index < len(cells)}
    return {role: cell for role, cell in found.items() if cell is not None}


def _with_span(entry: Entry, row: dict[str, str], has_starts: bool) -> Entry:
    """In a table without starts a duration only describes the file, in any unit, and is unused."""
    first, last, side = (row.get(role, "") for role in ("start", "end", "channel"))
    start, end, channels = parse_span(first, last, side, entry.origin)
    if has_starts and row.get("duration") and not last:
        end = start + parse_seconds(row["duration"], entry.origin)
    return entry._replace(start=start, end=end, channels=channels)


def find_layout(path: Path) -> Layout | None:
    """From the first line that names an audio column, or else from a first row of data."""
    lines = list(islice(read_lines(path, keep_tabs=True), _MAX_PREAMBLE))
    lone = None
    for number, line in lines:
        splits = [(delimiter, _split(line, delimiter)) for delimiter in _DELIMITERS]
        delimiter, cells = max(splits, key=lambda split: len(column_roles(split[1])))
        if "audio" in (columns := column_roles(cells)):
            layout = Layout(delimiter, columns, cells, len(cells), number + 1)
            if len(columns) > 1:
                return layout
            lone = lone or layout  # which could be a title, with the header still to come
        elif any(is_audio_name(cell) for _, cells in splits for cell in cells):
            break
    return lone or (_without_header(lines) if lines else None)


def read_rows(path: Path, layout: Layout) -> list[tuple[int, list[str]]]:
    """Each row that holds anything, with its line. A repeated header is passed over."""
    lines = [each for each in read_lines(path, keep_tabs=True) if each[0] >= layout.first_line]
    if layout.delimiter in ",;":
        return list(_rows(path, lines, layout))
    with suppress(AsrkitError):
        return list(_rows(path, lines, layout, strict=True))
    # Common Voice and LJ Speech never quote: their quotation marks are part of the text.
    return list(_rows(path, lines, layout, quoting=csv.QUOTE_NONE))


def _rows(
    path: Path, lines: list[tuple[int, str]], layout: Layout, **dialect: Any
) -> Iterator[tuple[int, list[str]]]:
    reader = _reader((f"{line}\n" for _, line in lines), layout.delimiter, **dialect)
    start = 0
    try:
        for row in reader:
            inner = (line.split(layout.delimiter) for _, line in lines[start + 1 : reader.line_num])
            if any(is_audio_name(cell.strip('" ')) for cells in inner for cell in cells):
                raise csv.Error("a quotation runs on into the next row")
            if any(cells := [cell.strip() for cell in row]) and cells != layout.header:
                yield lines[start][0], cells
            start = reader.line_num
    except csv.Error as error:
        raise AsrkitError(
            f'{path}, line {lines[start][0]}: {error}. Close it, and write "" for a " in a cell.'
        ) from error


def _reader(lines: Iterable[str], delimiter: str, **dialect: Any) -> Any:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_LENGTH))
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, **dialect)


def _split(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(_reader([line], delimiter))]


def column_roles(cells: Sequence[str]) -> dict[str, int]:
    """The index of the column for each role that a header has."""
    names = [re.sub(r"[\W_]|\((s|sec|seconds)\)", "", cell.lower()) for cell in cells]
    found = {
        role: [names.index(name) for name in choices.split() if name in names]
        for role, choices in _NAMES.items()
    }
    return {role: indexes[0] for role, indexes in found.items() if indexes}


def _without_header(lines: list[tuple[int, str]]) -> Layout | None:
    """Only where the columns cannot be mistaken: `audio`, `audio, text`, and LJ Speech's three."""
    for delimiter in _DELIMITERS:
        rows = [
            line.split("|") if delimiter == "|" else _split(line, delimiter) for _, line in lines
        ]
        first = rows[0]
        is_lj_speech = delimiter == "|" and {len(row) for row in rows} == {3}
        if is_lj_speech and all(row[1][:1] == row[2][:1] or " " in row[1] for row in rows):
            return Layout(delimiter, {"audio": 0, "text": 2}, [], 3, 1)
        if len(first) == 2 and (is_audio_name(first[0]) or delimiter == "|"):
            return Layout(delimiter, {"audio": 0, "text": 1}, [], 2, 1)
    if all(is_audio_name(line.strip()) and "\t" not in line for _, line in lines):
        return Layout("\t", {"audio": 0}, [], 1, 1)
    return None
