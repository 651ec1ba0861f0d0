"""Lhotse manifests in JSON or JSON lines: cuts, a Shar, or recordings and supervisions.

They are read as plain JSON, so that a bad line costs one utterance and nothing in it is run.

Żelasko et al. (2021), "Lhotse: a speech data representation library for the modern deep learning
ecosystem".
"""

import json
import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from lhotse.cut.set import deserialize_cut

from asrkit.data.forms.described import Json, nested, shar_archive, without
from asrkit.data.forms.listing import (
    BadEntry,
    Command,
    Described,
    Entry,
    Fault,
    FeatureSpan,
    Listing,
    as_name,
    repeated,
)
from asrkit.data.forms.paths import AudioFinder
from asrkit.errors import AsrkitError
from asrkit.io.text import read_lines

CUTS, RECORDINGS, SUPERVISIONS = "cuts", "recordings", "supervisions"
_FORM = "Lhotse manifests"
_WRONG_FIELD = (
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    ArithmeticError,
    AssertionError,
    RecursionError,
)
_ROUNDING_SECONDS = 0.02
_MIXES = ("MixedCut", "PaddingCut")


class _Item(NamedTuple):
    origin: str
    fields: Json  # empty if its line is not a JSON object

    @property
    def name(self) -> str:
        return str(self.fields.get("id", self.origin))


def manifest_kind(path: Path) -> str | None:
    """CUTS, RECORDINGS or SUPERVISIONS, by the first item."""
    fields = next(json_items(path), _Item("", {})).fields
    if SUPERVISIONS in fields or str(fields.get("type")).endswith("Cut"):
        return CUTS
    if "sources" in fields:
        return RECORDINGS
    return SUPERVISIONS if "recording_id" in fields and "storage_type" not in fields else None


class _Said(NamedTuple):
    """A supervision in a cut that lists it. Its times count from the start of that cut."""

    manifest: Path
    cut: _Item
    fields: Json
    is_inside: bool

    @property
    def identity(self) -> str:
        return repr([self.fields.get(key) for key in ("id", "recording_id", "text")])


def list_cuts(*paths: Path) -> Listing:
    """Each supervision is an utterance, and so is a cut that has none. A Shar has many paths."""
    listing, listed = Listing(_FORM, paths[0].parent if paths[1:] else paths[0]), list[_Said]()
    for path in paths:
        for cut in json_items(path):
            with _guarded(listing, cut):
                listed += _supervisions(path, cut)
    cuts = {each.cut.origin: each.cut.fields for each in listed}.values()
    finder = _finder(paths[0], [cut.get("recording") or cut for cut in cuts])
    # Every cut that a supervision overlaps lists it, with times rounded in its own way.
    inside = {said.identity for said in listed if said.is_inside}
    firsts: dict[Entry, Entry] = {}
    versions: dict[str, dict[object, int]] = defaultdict(dict)
    for said in (each for each in listed if each.is_inside or each.identity not in inside):
        with _guarded(listing, _Item(said.cut.origin, said.fields)):
            entry = _from_cut(said, finder)
            if isinstance(audio := entry.audio, Command):
                audio = audio._replace(origin="")
            own = versions[said.identity]  # such as a clean one, and a mix with noise
            if (number := own.setdefault(audio, len(own) + 1)) > 1:
                entry = entry._replace(id=f"{entry.id}-{number}")
            key = entry._replace(origin="", audio=audio, start=0.0, end=None)
            first = firsts.setdefault(key, entry)
            if first is entry or math.dist(_times(entry), _times(first)) > _ROUNDING_SECONDS:
                if "features" in said.cut.fields or any(
                    nested(said.cut.fields.get("tracks"), "features")
                ):
                    span = FeatureSpan(said.manifest, said.cut.fields, *_span(said.fields))
                    listing.features[as_name(entry.id)] = span
                listing.entries.append(entry)
    return listing


def _supervisions(manifest: Path, cut: _Item) -> list[_Said]:
    if cut.fields.get("type") in _MIXES:
        mix = deserialize_cut(without(cut.fields, "custom", "alignment"))
        duration, found = mix.duration, [without(s.to_dict(), "channel") for s in mix.supervisions]
        found = [each for each in found if "text" in each] or found  # noise has some without text
    else:
        duration, found = _seconds(cut.fields["duration"]), cut.fields.get(SUPERVISIONS, [])
    listed = []
    for fields in found or [{"id": cut.fields["id"], "start": 0, "duration": duration}]:
        is_inside = True
        with suppress(*_WRONG_FIELD):  # which is named later, and costs only this supervision
            start, end = _span(fields)
            is_inside = max(-start, (end or 0.0) - duration) <= _ROUNDING_SECONDS
        listed.append(_Said(manifest, cut, dict(fields), is_inside))
    return listed


def _times(entry: Entry) -> tuple[float, float]:
    return entry.start, entry.end or 0.0


def list_recordings(path: Path, supervisions: Path | None) -> Listing:
    listing = Listing(_FORM, supervisions or path)
    recordings = defaultdict(list)
    for item in json_items(path):
        recordings[item.name].append(item)
    finder = _finder(path, [items[0].fields for items in recordings.values()])
    for item in json_items(supervisions) if supervisions else (x[0] for x in recordings.values()):
        with _guarded(listing, item):
            name = str(item.fields["recording_id" if supervisions else "id"])
            if name not in recordings:
                raise BadEntry(
                    Fault.UNMATCHED,
                    f'{item.origin}: "{name}" is not in {path.name}. '
                    "Add it there, or remove it here.",
                )
            if len(recordings[name]) > 1:
                raise repeated(name, (each.origin for each in recordings[name]))
            fields: Json = item.fields if supervisions else {"id": name, "start": 0}
            audio, channels = _audio(recordings[name][0], fields.get("channel"), finder)
            entry = _entry(_Item(item.origin, fields), audio, name)
            listing.entries.append(entry._replace(channels=channels))
    return listing


def _from_cut(said: _Said, finder: AudioFinder) -> Entry:
    origin, cut = said.cut
    if cut.get("type") in _MIXES:
        return _entry(_Item(origin, said.fields), _described(cut, finder), said.cut.name)
    fields: Json = said.fields | {"start": _seconds(cut["start"]) + _seconds(said.fields["start"])}
    if not cut.get("recording"):
        store = cut.get("features") or {}  # which alone tells versions of the utterance apart
        place = [store.get("storage_path"), store.get("storage_key") or cut["id"]]
        name = str(fields.get("recording_id", cut["id"]))
        return _entry(_Item(origin, fields), Described(json.dumps({"features": place})), name)
    # Lhotse loads the cut's channel. Of several, the supervision may choose.
    if isinstance(channel := cut.get("channel"), list):
        channel = fields.get("channel", channel)
    recording = _Item(origin, cut["recording"])
    if [source["type"] for source in recording.fields["sources"]] == ["shar"]:
        member = {"source": str(shar_archive(said.manifest, "recording")), "cut": cut["id"]}
        sources = [recording.fields["sources"][0] | member]
        recording = _Item(origin, recording.fields | {"id": cut["id"], "sources": sources})
    audio, channels = _audio(recording, channel, finder)
    return _entry(_Item(origin, fields), audio, recording.name)._replace(channels=channels)


def _entry(supervision: _Item, audio: Path | Command | Described, recording: str) -> Entry:
    origin, fields = supervision
    text, speaker = (None if fields.get(k) is None else str(fields[k]) for k in ("text", "speaker"))
    return Entry(str(fields["id"]), origin, audio, text, speaker, recording, *_span(fields))


def _span(supervision: Json) -> tuple[float, float | None]:
    start = round(_seconds(supervision["start"]), 8)
    if "duration" not in supervision:
        return start, None
    return start, round(start + _seconds(supervision["duration"]), 8)


def _audio(
    recording: _Item, channel: int | list[int] | None, finder: AudioFinder
) -> tuple[Path | Command | Described, tuple[int, ...] | None]:
    """The one source that holds the channels and their places in it, or else the recording."""
    wanted = [] if channel is None else channel if isinstance(channel, list) else [channel]
    sources = [s for s in recording.fields["sources"] if set(wanted) <= set(s["channels"])]
    if len(sources) != 1 or recording.fields.get("transforms"):
        return _described(recording.fields, finder), tuple(map(int, wanted)) or None
    kind, source = sources[0]["type"], str(sources[0]["source"])
    channels = tuple(map(sources[0]["channels"].index, wanted)) or None
    if kind == "command":
        return Command(source, recording.origin), channels
    return finder.find(source) if kind == "file" else _described(sources[0], finder), channels


def _described(fields: Json, finder: AudioFinder) -> Described:
    """Only what decides the audio, with the full path of each file."""
    fields = without(fields, SUPERVISIONS, "features", "custom")
    for source in nested(fields, "source"):
        if source["type"] == "file":
            source["source"] = str(finder.find(str(source["source"])))
    return Described(json.dumps(fields))


def _seconds(value: Any) -> float:
    if not math.isfinite(seconds := float(value)):
        raise ValueError(f"{value} is not a time")
    return seconds


@contextmanager
def _guarded(listing: Listing, item: _Item) -> Iterator[None]:
    text, speaker = (item.fields.get(key) for key in ("text", "speaker"))
    known = (None if text is None else str(text), None if speaker is None else str(speaker))
    try:
        yield
    except BadEntry as error:
        listing.leave_out(item.name, error, *known)
    except _WRONG_FIELD as error:
        cause = (
            f"it has no {error}" if isinstance(error, KeyError) else f"a field is wrong ({error})"
        )
        reason = f"{item.origin}: {cause if item.fields else 'it is not a whole JSON object'}."
        fault = BadEntry(Fault.MALFORMED, f"{reason} Write the manifest again with Lhotse.")
        listing.leave_out(item.name, fault, *known)


def _finder(path: Path, items: list[Json]) -> AudioFinder:
    files = (each for each in nested(items, "source") if each.get("type") == "file")
    return AudioFinder(path, (str(each["source"]) for each in files))


def json_items(path: Path) -> Iterator[_Item]:
    """The objects of an array, or those on the lines of a file."""
    lines = (each for each in read_lines(path) if not each[1].startswith(("#", "//", "```")))
    for index, (number, line) in enumerate(lines):
        if index == 0 and line.startswith("["):
            yield from _array_items(path, "\n".join([line, *(rest for _, rest in lines)]))
            return
        try:
            fields = json.loads(line)
        except (ValueError, RecursionError):
            fields = {}
        yield _Item(f"{path}, line {number}", fields if isinstance(fields, dict) else {})


def _array_items(path: Path, text: str) -> Iterator[_Item]:
    try:
        array = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise AsrkitError(
            f"{path}: this is not complete JSON ({error}). Write the manifest again."
        ) from error
    for number, fields in enumerate(array, 1):
        yield _Item(f"{path}, item {number}", fields if isinstance(fields, dict) else {})
