"""What a corpus says that it holds, whatever its form, before any audio is opened."""

import logging
import math
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path
from typing import Any, NamedTuple

from asrkit.data.forms.typed import Turn
from asrkit.errors import AsrkitError, some_of

logger = logging.getLogger(__name__)

_SECONDS = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_CLOCK = re.compile(r"(?:([0-9]{1,4}):)?([0-9]{1,4}):([0-9]{1,2}(?:\.[0-9]*)?)")


class Fault(Enum):
    """Why an utterance is left out. The values head the groups of `asrkit validate`."""

    MALFORMED = "Entries that cannot be read"
    REPEATED = "Repeated ids"
    UNMATCHED = "Ids that are missing from one file"
    NO_TEXT = "Audio without a transcript"
    COMMAND = "Commands"
    NO_AUDIO = "Missing audio"
    BAD_AUDIO = "Unreadable audio"
    EMPTY_AUDIO = "Empty audio"
    SEGMENT = "Segments that are not within their audio"


class Problem(NamedTuple):
    fault: Fault
    utterance: str
    reason: str  # the file and line, the cause and the next step


class Command(NamedTuple):
    """A shell command that writes audio to its standard output."""

    line: str
    origin: str


class Described(NamedTuple):
    """Audio that is not one plain file: a source, a recording or a mix, in Lhotse's JSON."""

    text: str
    files: tuple[Path, ...] = ()  # all that it is made from, once they have been fetched


class FeatureSpan(NamedTuple):
    """Where Lhotse has stored an utterance's features. Times count from the start of the cut."""

    manifest: Path
    cut: dict[str, Any]
    start: float
    end: float | None


class Entry(NamedTuple):
    id: str
    origin: str  # the file and line that list it
    audio: Path | Command | Described
    text: str | None
    speaker: str | None = None  # if unknown, its recording is the speaker
    recording: str | None = None  # by default, named as the utterance is
    start: float = 0.0
    end: float | None = None  # None is the end of the audio
    channels: tuple[int, ...] | None = None  # of the file, from 0; None is all
    place: str | None = None  # where its recording lies in the corpus's tree, without a suffix
    text_origin: str | None = None  # if its words are in another file than `origin`
    turns: tuple[Turn, ...] = ()  # if its text has speakers' labels
    tiers: tuple[str, ...] = ()  # the speakers of its file in their order, also the silent ones

    @property
    def files(self) -> tuple[Path, ...]:
        """The files that its audio is read from."""
        if isinstance(self.audio, Described):
            return self.audio.files
        return (self.audio,) if isinstance(self.audio, Path) else ()


class BadEntry(AsrkitError):
    """Spoils one utterance, and not its corpus."""

    def __init__(self, fault: Fault, reason: str) -> None:
        super().__init__(reason)
        self.fault = fault


@dataclass
class Listing:
    form: str  # as in "read as a Kaldi data directory"
    path: Path
    entries: list[Entry] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    # Of the utterances that were left out, as far as they are known: they score as deletions.
    lost_texts: dict[str, str] = field(default_factory=dict)
    lost_speakers: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # oddities that cost no utterance
    features: dict[str, FeatureSpan] = field(default_factory=dict, repr=False)  # by id

    @classmethod
    def union(cls, parts: "list[Listing]") -> "Listing":
        union = cls(parts[0].form, parts[0].path)
        for part in parts:
            union.entries += part.entries
            union.problems += part.problems
            union.lost_texts |= part.lost_texts
            union.lost_speakers |= part.lost_speakers
        return union

    def leave_out(
        self, utterance: str, error: BadEntry, text: str | None = None, speaker: str | None = None
    ) -> None:
        utterance = as_name(utterance)
        self.problems.append(Problem(error.fault, utterance, str(error)))
        if text is not None:
            self.lost_texts[utterance] = text
        if speaker:
            self.lost_speakers[utterance] = as_name(speaker)

    def drop(self, entry: Entry, error: BadEntry) -> None:
        self.leave_out(entry.id, error, entry.text, entry.speaker)

    def warn(self) -> None:
        if self.notes:
            rest = len(self.notes) - 1
            more = f" There are {rest} more such notes: see asrkit validate." if rest else ""
            logger.warning("%s%s", self.notes[0], more)

    def settle(self, needs_text: bool) -> None:
        """Leave out all that share an id, since none is surely right, and those that lack text."""
        by_id = defaultdict(list)
        for entry in self.entries:
            by_id[as_name(entry.id)].append(entry)
        self.entries = []
        for name, (entry, *others) in by_id.items():
            if others:
                self.drop(entry, repeated(name, (each.origin for each in (entry, *others))))
            elif needs_text and entry.text is None:
                reason = f"{entry.origin}: it has no transcript. Add its words, or remove it."
                self.drop(entry, BadEntry(Fault.NO_TEXT, reason))
            else:
                self.entries.append(entry._replace(id=name))


def repeated(name: str, origins: Iterable[str]) -> BadEntry:
    places = some_of(origins, 3)
    return BadEntry(Fault.REPEATED, f'{places}: the id "{name}" is repeated. Keep one of these.')


def as_name(text: str) -> str:
    """An id or a speaker as one field of a line of UTF-8, even if it is from a file's odd name."""
    return "_".join(utf8_bytes(text).decode(errors="backslashreplace").split()) or "_"


def utf8_bytes(text: str) -> bytes:
    """The bytes of a file's name that the locale could not decode come back as they were."""
    try:
        return text.encode(errors="surrogateescape")
    except UnicodeError:  # JSON can spell any half of a surrogate pair
        return text.encode(errors="backslashreplace")


def parse_span(
    start: str, end: str, channel: str, origin: str
) -> tuple[float, float | None, tuple[int] | None]:
    """A segment's start, end and channel as an `Entry` has them. Each may be left empty."""
    first = parse_seconds(start or "0", origin)
    # Kaldi writes -1 for the end of the audio, and RASR writes inf.
    last = -1 if end.strip().lower() in ("", "inf", "infinity") else parse_seconds(end, origin)
    return first, None if last == -1 else last, _parse_channel(channel, origin)


def parse_seconds(text: str, origin: str) -> float:
    """From `12.5`, `12,5`, `0:12.5` or `00:00:12,500`."""
    plain = text.strip().replace(",", ".").replace("\u2212", "-")
    if clock := _CLOCK.fullmatch(plain):
        return 3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3])
    if _SECONDS.fullmatch(plain) and math.isfinite(float(plain)):
        return float(plain)
    raise BadEntry(Fault.MALFORMED, f'{origin}: "{text}" is not a time. Give seconds, as in 12.5.')


def _parse_channel(text: str, origin: str) -> tuple[int] | None:
    name = text.strip().lower()
    if match := re.fullmatch(r"([0-9]{1,4})([.,]0+)?", name):
        return (int(match[1]),)
    sides = {"": None, "a": (0,), "b": (1,), "left": (0,), "right": (1,)}
    if name in sides:
        return sides[name]
    raise BadEntry(
        Fault.MALFORMED, f'{origin}: "{text}" is not a channel. Count from 0, or write A or B.'
    )
