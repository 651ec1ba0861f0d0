"""A folder of audio files, each with its transcript beside it, and a subfolder for each speaker.

speaker/name.wav         or any other format of audio
speaker/name.txt         or any other kind of transcript
speaker/any.trans.txt    or lines of `name words`, as in LibriSpeech
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from asrkit.data.folders import visible, walk
from asrkit.data.forms.listing import BadEntry, Entry, Fault, Listing, repeated
from asrkit.data.forms.paths import (
    AUDIO_SUFFIXES,
    folder_speakers,
    is_audio_name,
    short_names,
    without_audio_suffix,
)
from asrkit.data.forms.transcripts import (
    SUBTITLE_SUFFIXES,
    TEXT_SUFFIXES,
    read_transcript,
    suffix_of,
)
from asrkit.errors import AsrkitError, require
from asrkit.io.text import matching_form, plain_name, read_lines, unreadable

FOLDER_FORM = "a folder of recordings"

_SHARED_SUFFIX = ".trans.txt"
_NOT_TRANSCRIPTS = re.compile(r"readme|licen[cs]e|copying|speakers|chapters|books|notes", re.I)


def list_folder(root: Path, needs_text: bool, joins_cues: bool = False) -> Listing:
    listing = Listing(FOLDER_FORM, root)
    faults: list[OSError] = []
    folders = [
        _Folder([Path(at, name) for name in names], needs_text, joins_cues)
        for at, names in walk(root, faults.append)
    ]
    for fault in faults:
        path = Path(fault.filename)
        listing.leave_out(path.name, BadEntry(Fault.NO_AUDIO, str(unreadable(path, fault))))
    places = {
        path: path.relative_to(root).with_suffix("").as_posix()
        for folder in folders
        for path in folder.audio
    }
    require(
        places or not (root / "feats.scp").exists(),
        f"{root}: it has a feats.scp but no audio. To train on those, add features=external.",
    )
    require(
        places,
        f"{root}: there is no audio in this folder or below it, and no wav.scp, table or manifest "
        "in it. Give the folder that holds the recordings, or the file that lists them.",
    )
    names = short_names(places.values())
    speakers = folder_speakers(places.values())
    for folder in folders:
        for path in folder.audio:
            place = places[path]
            speaker = speakers.get(place.rpartition("/")[0])
            whole = Entry(names[place], str(path), path, None, speaker, place=place)
            _add(listing, folder, whole, needs_text)
        listing.notes += folder.notes(needs_text)
    return listing


def list_audio_file(path: Path, needs_text: bool, joins_cues: bool = False) -> Listing:
    """Without `needs_text` it is one utterance, whatever lies beside it."""
    listing = Listing("an audio file", path)
    place = without_audio_suffix(path).name
    whole = Entry(short_names([place])[place], str(path), path, None, place=place)
    if needs_text:
        _add(listing, _Folder(visible(path.parent), needs_text, joins_cues), whole, needs_text)
    else:
        listing.entries.append(whole)
    return listing


def _add(listing: Listing, folder: "_Folder", whole: Entry, needs_text: bool) -> None:
    try:
        listing.entries += folder.transcribed(whole)
    except AsrkitError as error:
        if needs_text:
            listing.drop(whole, BadEntry(getattr(error, "fault", Fault.MALFORMED), str(error)))
        else:
            listing.entries.append(whole)


class _Folder:
    """The files of one folder, paired by name. The exact spelling wins over a loose one."""

    def __init__(self, paths: list[Path], needs_text: bool, joins_cues: bool) -> None:
        self._joins_cues = joins_cues
        # Only a TextGrid says what to transcribe. Subtitles may be an earlier result.
        suffixes = TEXT_SUFFIXES if needs_text else TEXT_SUFFIXES[:3]
        self._copies: dict[str, list[Path]] = defaultdict(list)
        for path in paths:
            if is_audio_name(path.name):
                self._copies[path.stem].append(path)
        for copies in self._copies.values():
            copies.sort(key=lambda path: AUDIO_SUFFIXES.index(path.suffix.lower()))
        self.audio = [copies[0] for copies in self._copies.values()]
        self._texts: dict[str, list[Path]] = defaultdict(list)
        self._lines: dict[str, list[tuple[str, str]]] = defaultdict(list)
        self._unread: list[str] = []
        for path in paths:
            name = plain_name(path).lower()
            if name.endswith(_SHARED_SUFFIX):
                self._read_shared(path)
            elif name.endswith(suffixes):
                self._texts[matching_form(_stem(path))].append(path)

    def transcribed(self, whole: Entry) -> list[Entry]:
        assert isinstance(whole.audio, Path)
        stem = whole.audio.stem
        form = matching_form(stem)
        # A transcript that is spelled exactly like another recording is that one's.
        texts = [
            path
            for path in self._texts.get(form, [])
            if _stem(path) == stem or _stem(path) not in self._copies
        ]
        if texts:
            path = min(texts, key=lambda path: TEXT_SUFFIXES.index(suffix_of(path)))
            return read_transcript(path, whole, self._joins_cues)
        if lines := self._lines.get(form):
            if len(lines) > 1:
                raise repeated(stem, (origin for origin, _ in lines))
            return [whole._replace(origin=lines[0][0], text=lines[0][1])]
        raise BadEntry(
            Fault.NO_TEXT,
            f"{whole.audio}: there is no {stem}.txt or other transcript beside it. "
            "Add its transcript, or remove it.",
        )

    def notes(self, needs_text: bool) -> Iterator[str]:
        for used, *others in self._copies.values():
            for path in others:
                yield f"{path}: passed over for {used.name}. Rename it if it is another recording."
        if not needs_text or not self.audio:
            return
        yield from self._unread
        heard = set(map(matching_form, self._copies))
        for form, paths in self._texts.items():
            used, *others = sorted(paths, key=lambda path: TEXT_SUFFIXES.index(suffix_of(path)))
            for path in others:
                is_result = suffix_of(path) in SUBTITLE_SUFFIXES
                if form in heard and _stem(path) == _stem(used) and not is_result:
                    yield f"{path}: passed over for {used.name}. Keep only the right transcript."
        origins = {form: str(paths[0]) for form, paths in self._texts.items()}
        origins |= {form: lines[0][0] for form, lines in self._lines.items()}
        for form, origin in origins.items():
            if form not in heard and not _NOT_TRANSCRIPTS.fullmatch(form):
                yield f"{origin}: no audio file beside it has this name. Add one, or remove it."

    def _read_shared(self, path: Path) -> None:
        try:
            for number, line in read_lines(path):
                name, *words = line.split()
                self._lines[matching_form(name)].append((f"{path}, line {number}", " ".join(words)))
        except AsrkitError as error:
            self._unread.append(str(error))


def _stem(path: Path) -> str:
    """Of name.txt, name.txt.gz or name.wav.txt."""
    return without_audio_suffix(Path(plain_name(path)).with_suffix("")).name
