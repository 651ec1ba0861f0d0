"""A Kaldi data directory, sorted or not. Only wav.scp is always needed.

wav.scp     recording path, or recording command |
segments    utterance recording start end [channel]; without it, recordings are utterances
text        utterance words
utt2spk     utterance speaker; or spk2utt: speaker utterance utterance ...
"""

import re
from collections import Counter, defaultdict
from pathlib import Path

from asrkit.data.forms.listing import BadEntry, Command, Entry, Fault, Listing, parse_span, repeated
from asrkit.data.forms.paths import AudioFinder
from asrkit.io.text import PACKED_SUFFIXES, read_lines

KALDI_FILES = ("wav.scp", "segments", "text", "utt2spk", "spk2utt")
_ARCHIVE_OFFSET = re.compile(r".*\.ark:[0-9]+")


def kaldi_file(folder: Path, name: str) -> Path | None:
    return next(filter(Path.is_file, (folder / (name + s) for s in ("", *PACKED_SUFFIXES))), None)


class KeyedLines:
    """The lines of one file by their first field, each as its number and its other fields."""

    def __init__(self, folder: Path, name: str) -> None:
        found = kaldi_file(folder, name)
        self.path = found or folder / name
        self.lines: dict[str, list[tuple[int, str]]] = defaultdict(list)
        for number, line in read_lines(found) if found else ():
            key, *rest = line.split(maxsplit=1)
            self.lines[key].append((number, "".join(rest)))

    def origin(self, key: str) -> str:
        return f"{self.path}, line {self.lines[key][0][0]}"

    def first(self, key: str) -> str | None:
        return self.lines[key][0][1] if key in self.lines else None

    def only(self, key: str, wanted_by: str) -> str:
        if key not in self.lines:
            raise BadEntry(
                Fault.UNMATCHED,
                f'{wanted_by}: "{key}" is not in {self.path.name}. '
                "Add it there, or remove it here.",
            )
        if len(self.lines[key]) > 1:
            raise repeated(key, (f"{self.path}, line {number}" for number, _ in self.lines[key]))
        return self.lines[key][0][1]


def list_kaldi(folder: Path, needs_text: bool) -> Listing:
    listing, files = Listing("a Kaldi data directory", folder), _Directory(folder)
    tables = [files.utterances, files.texts, files.speakers] if needs_text else [files.utterances]
    origins = {key: table.origin(key) for table in reversed(tables) for key in table.lines}
    for name in dict.fromkeys(key for table in tables for key in table.lines):
        try:
            listing.entries.append(files.entry(name, origins[name], needs_text))
        except BadEntry as error:
            listing.leave_out(name, error, files.texts.first(name), files.speakers.first(name))
    listing.notes += files.notes()
    return listing


class _Directory:
    def __init__(self, folder: Path) -> None:
        self._audio, self._segments = KeyedLines(folder, "wav.scp"), KeyedLines(folder, "segments")
        self.texts, self.speakers = KeyedLines(folder, "text"), speaker_lines(folder)
        self.utterances = self._segments if self._segments.lines else self._audio
        self._sides = KeyedLines(folder, "reco2file_and_channel")
        self._uses = Counter(lines[0][1] for lines in self._audio.lines.values())
        self._finder = AudioFinder(self._audio.path, (n for n in self._uses if n[-1:] != "|"))

    def entry(self, name: str, origin: str, needs_text: bool) -> Entry:
        fields = self.utterances.only(name, origin).split()
        recording, start, end, channels = name, 0.0, None, None
        if self.utterances is self._segments:
            if len(fields) not in (3, 4):
                reason = f"{origin}: write the line as: utterance recording start end"
                raise BadEntry(Fault.MALFORMED, reason)
            recording = fields[0]
            start, end, channels = parse_span(fields[1], fields[2], "".join(fields[3:]), origin)
        audio = self._source(recording, origin)
        text = self.texts.only(name, origin) if needs_text else self.texts.first(name)
        is_strict = needs_text and self.speakers.lines
        speaker = self.speakers.only(name, origin) if is_strict else self.speakers.first(name)
        channels = channels or self._side(recording, audio)
        entry = Entry(name, origin, audio, text, speaker, recording, start, end, channels)
        return entry if text is None else entry._replace(text_origin=self.texts.origin(name))

    def notes(self) -> list[str]:
        if self._segments.path.is_file() and not self._segments.lines:
            return [f"{self._segments.path}: it is empty, so each recording is one utterance."]
        used = {name for lines in self._segments.lines.values() for name in lines[0][1].split()[:1]}
        return [
            f'{self._audio.origin(name)}: "{name}" is not in segments. Add it there, or remove it.'
            for name in self._audio.lines
            if used and name not in used
        ]

    def _source(self, recording: str, wanted_by: str) -> Path | Command:
        source, origin = self._audio.only(recording, wanted_by), self._audio.origin(recording)
        if source.endswith("|"):
            return Command(source[:-1].strip(), origin)
        if not source:
            raise BadEntry(Fault.MALFORMED, f"{origin}: there is only an id. Add the audio's path.")
        if _ARCHIVE_OFFSET.fullmatch(source):
            reason = f"{origin}: the audio is inside an archive. Save it as a WAV or FLAC file."
            raise BadEntry(Fault.BAD_AUDIO, reason)
        is_quoted = source[0] == source[-1] and source[0] in "\"'"
        return self._finder.find(source[1:-1] if is_quoted else source)

    def _side(self, recording: str, audio: Path | Command) -> tuple[int] | None:
        """The side of a call. A file that only one recording names holds that side alone."""
        side = (self._sides.first(recording) or "").split()[1:]
        is_shared = isinstance(audio, Path) and self._uses[self._audio.first(recording) or ""] > 1
        return (
            {"A": (0,), "B": (1,), "1": (0,), "2": (1,)}.get("".join(side)) if is_shared else None
        )


def speaker_lines(folder: Path) -> KeyedLines:
    if kaldi_file(folder, "utt2spk"):
        return KeyedLines(folder, "utt2spk")
    table = KeyedLines(folder, "spk2utt")
    by_speaker, table.lines = table.lines, defaultdict(list)
    for speaker, lines in by_speaker.items():
        for number, utterances in lines:
            for utterance in utterances.split():
                table.lines[utterance].append((number, speaker))
    return table
