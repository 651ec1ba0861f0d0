"""A folder of audio files, each with its transcript beside it, and a subfolder for each speaker.

speaker/name.wav         or any other format of audio
speaker/name.txt         or name.lab, or name.TextGrid, whose intervals are utterances
speaker/any.trans.txt    or lines of `name words`, as in LibriSpeech

In a TextGrid a tier is a speaker, and each interval with text is a segment.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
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
from asrkit.errors import AsrkitError, require
from asrkit.io.text import matching_form, plain_name, read_lines, unreadable
from asrkit.io.textgrid import Interval, Tier, read_textgrid

FOLDER_FORM = "a folder of recordings"

_TEXT_SUFFIXES = (".txt", ".lab", ".textgrid")  # in order of preference
_SHARED_SUFFIX = ".trans.txt"
_NOT_TRANSCRIPTS = re.compile(r"readme|licen[cs]e|copying|speakers|chapters|books|notes", re.I)
_TIMED_LABEL = re.compile(r"[0-9]{1,15}\s+([0-9]{1,15})\s+(\S+)(\s+-?[0-9.]+)?")
_HTK_FRAME = 100_000  # in HTK's units of 100 ns
# Aligners name their tiers "words" and "phones", or "SPEAKER - words" where there are several.
_ROLE = re.compile(
    r"(?:(.*?)\s+-\s+)?(?:(words?)|phones?|phonemes?|syllables?|notes?|comments?|translations?)",
    re.I,
)
_NOBODY = re.compile(
    r"|utt(erance)?s?|sentences?|phrases?|segments?|text|transcript(ion)?s?|ortho?(graphy)?|ort"
    r"|speech|silences|default",
    re.I,
)
_ANYBODY = re.compile(r"(speaker|tier|channel)?[ _-]?[0-9a-d]?", re.I)
_TURN_PAUSE_SECONDS = 0.3
_PAUSES = ("", "sil", "sp", "<sil>", "<eps>")  # in a tier of words


def list_folder(root: Path, needs_text: bool) -> Listing:
    listing = Listing(FOLDER_FORM, root)
    faults: list[OSError] = []
    folders = [
        _Folder([Path(at, name) for name in names]) for at, names in walk(root, faults.append)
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


def list_audio_file(path: Path, needs_text: bool) -> Listing:
    """Without `needs_text` it is one utterance, whatever lies beside it."""
    listing = Listing("an audio file", path)
    place = without_audio_suffix(path).name
    whole = Entry(short_names([place])[place], str(path), path, None, place=place)
    if needs_text:
        _add(listing, _Folder(visible(path.parent)), whole, needs_text)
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

    def __init__(self, paths: list[Path]) -> None:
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
            elif name.endswith(_TEXT_SUFFIXES):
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
            path = min(texts, key=lambda path: _TEXT_SUFFIXES.index(_suffix(path)))
            if _suffix(path) == ".textgrid":
                return textgrid_entries(path, whole)
            return [whole._replace(origin=str(path), text=_read_transcript(path))]
        if lines := self._lines.get(form):
            if len(lines) > 1:
                raise repeated(stem, (origin for origin, _ in lines))
            return [whole._replace(origin=lines[0][0], text=lines[0][1])]
        raise BadEntry(
            Fault.NO_TEXT,
            f"{whole.audio}: there is no {stem}.txt, .lab or .TextGrid beside it. "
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
            used, *others = sorted(paths, key=lambda path: _TEXT_SUFFIXES.index(_suffix(path)))
            for path in others:
                if form in heard and _stem(path) == _stem(used):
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


def _suffix(path: Path) -> str:
    return Path(plain_name(path).lower()).suffix


def _stem(path: Path) -> str:
    """Of name.txt, name.txt.gz or name.wav.txt."""
    return without_audio_suffix(Path(plain_name(path)).with_suffix("")).name


def _read_transcript(path: Path) -> str:
    """A .lab file may be HTK's, with lines of `start end label`."""
    lines = [line for _, line in read_lines(path)]
    if lines and _suffix(path) == ".lab":
        timed = [match for line in lines if (match := _TIMED_LABEL.fullmatch(line))]
        if len(timed) == len(lines) and int(timed[-1][1]) >= _HTK_FRAME:
            return " ".join(match[2] for match in timed)
    return " ".join(lines)


def textgrid_entries(path: Path, whole: Entry) -> list[Entry]:
    """`whole` is the entry that its recording would have as a single utterance."""
    tiers = read_textgrid(path)
    spoken = _with_text([tier for tier in tiers if not _ROLE.fullmatch(tier.name.strip())])
    if not spoken:
        spoken = _with_text([_words(tier) for tier in tiers])
        spoken = [_whole(tier) if len(spoken) == 1 else _turns(tier) for tier in spoken]
    if not spoken:
        raise BadEntry(
            Fault.NO_TEXT,
            f"{path}: no tier of speech has an interval with text. Add the words, or remove it.",
        )
    entries = [
        whole._replace(
            origin=f'{path}, tier "{tier.name}", interval {number}',
            text=text,
            speaker=_speaker(tier.name.strip(), whole, len(spoken) == 1),
            recording=whole.id,
            start=start,
            end=end,
        )
        for tier in spoken
        for number, (start, end, text) in enumerate(tier.intervals, 1)
        if text.strip()
    ]
    if len(entries) == 1:
        return entries
    entries.sort(key=lambda entry: entry.start)
    return [entry._replace(id=f"{whole.id}-{n:04d}") for n, entry in enumerate(entries, 1)]


def _with_text(tiers: list[Tier]) -> list[Tier]:
    return [tier for tier in tiers if any(each.text.strip() for each in tier.intervals)]


def _words(tier: Tier) -> Tier:
    """A tier of aligned words, named as its speaker. Other tiers come back empty."""
    role = _ROLE.fullmatch(tier.name.strip())
    if not (role and role[2]):
        return Tier(tier.name, [])
    said = [
        Interval(a, b, "" if text.strip() in _PAUSES else text) for a, b, text in tier.intervals
    ]
    return Tier(role[1] or "", said)


def _whole(tier: Tier) -> Tier:
    return Tier(tier.name, [_joined(tier.intervals)])


def _turns(tier: Tier) -> Tier:
    """Cut at its pauses, in which the other speakers talk."""
    turns: list[list[Interval]] = []
    for word in (each for each in tier.intervals if each.text):
        if not turns or word.start - turns[-1][-1].end > _TURN_PAUSE_SECONDS:
            turns.append([])
        turns[-1].append(word)
    return Tier(tier.name, list(map(_joined, turns)))


def _joined(words: Sequence[Interval]) -> Interval:
    return Interval(words[0].start, words[-1].end, " ".join(word.text for word in words))


def _speaker(tier: str, whole: Entry, is_only: bool) -> str | None:
    """Names such as "A" and "speaker 2" mean other people in other recordings."""
    is_vague = _NOBODY.fullmatch(tier) or _ANYBODY.fullmatch(tier)
    if is_only and (whole.speaker or is_vague):
        return whole.speaker
    return f"{whole.id}-{tier}" if is_vague else tier
