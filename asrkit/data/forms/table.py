"""A CSV or TSV table with a row for each utterance, such as Common Voice's."""

from collections import Counter
from pathlib import Path

from asrkit.data.forms.listing import (
    BadEntry,
    Entry,
    Fault,
    Listing,
    parse_channel,
    parse_end,
    parse_seconds,
)
from asrkit.data.forms.paths import AudioFinder, folder_speakers, short_names, tree_places
from asrkit.data.forms.rows import Layout, read_rows
from asrkit.errors import require, some_of


def list_table(path: Path, layout: Layout, needs_text: bool) -> Listing:
    require(
        "text" in layout.columns or not needs_text,
        f"{path}: no column holds the transcripts; the header has "
        f'{some_of(layout.header, 12) or "no names"}. Name one "text" or "sentence".',
    )
    listing = Listing("a table", path)
    rows = []
    for number, cells in read_rows(path, layout):
        origin = f"{path}, line {number}"
        try:
            if not cells[0].startswith("#") or len(cells) >= layout.width > 1:
                rows.append((origin, _by_role(cells, layout, origin)))
        except BadEntry as error:
            listing.leave_out(f"{path.stem}-line-{number}", error)
    finder = AudioFinder(path, [row["audio"] for _, row in rows])
    files = {name: finder.find(name) for name in {row["audio"] for _, row in rows}}
    places = tree_places([files[row["audio"]] for _, row in rows])
    recordings = short_names(places.values())
    speakers = folder_speakers(places.values())  # for a table without that column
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
            listing.entries.append(_with_span(entry, row))
        except BadEntry as error:
            listing.drop(entry, error)
    return listing


def _by_role(cells: list[str], layout: Layout, origin: str) -> dict[str, str]:
    width, columns = layout.width, layout.columns
    if any(cells[width:]) and columns.get("text") == width - 1:
        # Nothing follows the text, so delimiters that were not quoted can only be part of it.
        joint = " " if layout.delimiter == "\t" else f"{layout.delimiter} "
        cells = [*cells[: width - 1], joint.join(filter(None, cells[width - 1 :]))]
    if any(cells[width:]) or len(cells) <= max(columns["audio"], columns.get("text", 0)):
        raise BadEntry(
            Fault.MALFORMED,
            f"{origin}: the row has {len(cells)} cells, where the table has {width}. "
            f"Give every cell, with double quotes around any that holds {layout.delimiter!r}.",
        )
    if not cells[columns["audio"]]:
        raise BadEntry(Fault.NO_AUDIO, f"{origin}: the row names no audio file. Add its path.")
    return {role: cells[index] for role, index in columns.items() if index < len(cells)}


def _with_span(entry: Entry, row: dict[str, str]) -> Entry:
    """A duration without a start only describes the file, in any unit, so it is not used."""
    start = parse_seconds(row.get("start") or "0", entry.origin)
    end = parse_end(row.get("end", ""), entry.origin)
    if row.get("start") and row.get("duration") and not row.get("end"):
        end = start + parse_seconds(row["duration"], entry.origin)
    channels = parse_channel(row.get("channel", ""), entry.origin)
    return entry._replace(start=start, end=end, channels=channels)
