"""SphinxTrain's layout, in which AN4 is distributed.

etc/NAME_SET.fileids          speaker/utterance, a line for each audio file
etc/NAME_SET.transcription    <s> WORDS </s> (utterance)
etc/NAME.dic, .filler, .lm    pronunciations, silence and noise words, an ARPA model
wav/speaker/utterance.wav     or .flac, .sph, .raw
"""

import logging
import re
import unicodedata
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

from asrkit.data.folders import require_folder, visible
from asrkit.data.forms.listing import BadEntry, Entry, Fault, Listing
from asrkit.data.forms.paths import short_names, tree_places
from asrkit.errors import require, some_of
from asrkit.io.text import matching_form, read_lines, unreadable

logger = logging.getLogger(__name__)

AUDIO_SUFFIXES = (".flac", ".wav", ".sph", ".raw")  # in order of preference

FileId = tuple[str, ...]  # the folders under wav/, then the file's name without its suffix

_TRAIN_LIST = "_train.fileids"
_LABEL = re.compile(r"\(((?:[^()]|\([^()]*\))+)\)$")
_PRONUNCIATION_MARK = re.compile(r"(?<=[^\s>])\(\d+\)(?!\S)")
_SILENCE_MARK = re.compile(r"</?s>|<sil>", re.IGNORECASE)


class TranscriptLine(NamedTuple):
    line: int
    label: FileId  # what stands in brackets at the end of the line; empty if nothing does
    words: list[str]


class SphinxLayout(NamedTuple):
    root: Path
    name: str
    sets: dict[str, tuple[Path, Path]]  # the fileids and the transcription

    def first_file(self, *suffixes: str) -> Path | None:
        paths = (self.root / "etc" / (self.name + suffix) for suffix in suffixes)
        return next((path for path in paths if path.is_file()), None)


def list_sphinx(root: Path) -> Listing:
    """All its sets together. An utterance that several of them share is listed once."""
    sets = list_sets(find_layout(root))
    listing = Listing.union(list(sets.values()))
    files = {Path(str(entry.audio)): entry for entry in listing.entries}
    listing.entries = [files[path]._replace(place=at) for path, at in tree_places([*files]).items()]
    return listing


def list_sets(layout: SphinxLayout) -> dict[str, Listing]:
    """Each in the order of its fileids."""
    finder = _AudioFinder(layout.root / "wav")
    return {name: _list_set(*lists, finder) for name, lists in layout.sets.items()}


def find_layout(given: Path) -> SphinxLayout:
    try:
        root = _find_root(given)
        files = visible(root / "etc") if (root / "etc").is_dir() else []
    except OSError as error:
        raise unreadable(given, error) from error
    names = [file.name[: -len(_TRAIN_LIST)] for file in files if file.name.endswith(_TRAIN_LIST)]
    require(
        names,
        f"{given}: not a corpus in the Sphinx layout, as there is no etc/NAME{_TRAIN_LIST}. "
        "Give the folder that holds etc/ and wav/.",
    )
    require(
        len(names) == 1,
        f"{root / 'etc'}: holds several databases ({some_of(names)}). Keep the lists of just one.",
    )
    return SphinxLayout(root, names[0], _find_sets(files, names[0]))


def _find_root(given: Path) -> Path:
    root = given.expanduser().resolve()
    require_folder(given.expanduser(), "Give the folder that holds the corpus's etc/ and wav/.")
    folders = [path for path in visible(root) if path.is_dir()]
    return folders[0] if len(folders) == 1 and folders[0].name != "etc" else root


def _find_sets(files: list[Path], database: str) -> dict[str, tuple[Path, Path]]:
    sets = {}
    for fileids in files:
        if fileids.suffix != ".fileids" or not fileids.name.startswith(f"{database}_"):
            continue
        name = fileids.stem.removeprefix(f"{database}_")
        transcription = fileids.with_suffix(".transcription")
        if transcription in files:
            sets[name] = (fileids, transcription)
            continue
        message = f"{transcription}: no such file. Add it, with the words for {fileids.name}."
        require(name not in ("train", "test"), message)
        logger.warning('%s Until then, the set "%s" is passed over.', message, name)
    return {"train": sets["train"], **sets}


def _list_set(fileids_path: Path, transcription: Path, finder: "_AudioFinder") -> Listing:
    fileids = [fileid for _, line in read_lines(fileids_path) if (fileid := _parse_fileid(line))]
    transcripts = [_parse_transcript(*line) for line in read_lines(transcription)]
    owners = _find_owners(fileids, transcripts, transcription)
    found: dict[FileId, list[TranscriptLine]] = {fileid: [] for fileid in fileids}
    for owner, transcript in zip(owners, transcripts, strict=True):
        if owner:
            found.setdefault(owner, []).append(transcript)
    listing, counts = Listing("a corpus in Sphinx's layout", finder.root.parent), Counter(fileids)
    names = short_names(map("/".join, found))
    for fileid, said in found.items():
        name, text = names["/".join(fileid)], " ".join(said[0].words) if said else None
        speaker = fileid[-2] if len(fileid) > 1 else None
        try:
            _check_paired(counts[fileid], said, fileids_path, transcription)
            origin = f"{transcription}, line {said[0].line}"
            listing.entries.append(Entry(name, origin, finder.find(fileid), text, speaker))
        except BadEntry as error:
            listing.leave_out(name, error, text, speaker)
    return listing


def _parse_fileid(text: str) -> FileId:
    text = " ".join(text.split())
    if text.lower().endswith(AUDIO_SUFFIXES):
        text = text.rpartition(".")[0]
    return tuple(part for part in re.split(r"[/\\]", text) if part not in ("", "."))


def _parse_transcript(number: int, line: str) -> TranscriptLine:
    label: FileId = ()
    if (match := _LABEL.search(line)) and not _PRONUNCIATION_MARK.match(line, match.start()):
        label, line = _parse_fileid(match[1]), line[: match.start()]
    words = _PRONUNCIATION_MARK.sub("", _SILENCE_MARK.sub(" ", line)).split()
    return TranscriptLine(number, label, words)


def _find_owners(
    fileids: list[FileId], transcripts: list[TranscriptLine], path: Path
) -> list[FileId]:
    """Each transcript's fileid; or its own label, if that names no file."""
    unlabelled = [str(transcript.line) for transcript in transcripts if not transcript.label]
    by_order = 2 * len(unlabelled) > len(transcripts)
    same_length = len(fileids) == len(transcripts)
    require(
        same_length or not by_order,
        f"{path}: its {len(transcripts)} lines have no ids, so they cannot be paired with "
        f"{len(fileids)} fileids. End each line with its utterance id in brackets.",
    )
    if unlabelled and not by_order:
        logger.warning(
            "%s, line %s: no utterance id in brackets, so passed over.", path, some_of(unlabelled)
        )
    index = _FileIndex(fileids)
    beside = fileids if same_length else [()] * len(transcripts)
    return [
        index.find(transcript.label, fileid) or (fileid if by_order else transcript.label)
        for transcript, fileid in zip(transcripts, beside, strict=True)
    ]


class _FileIndex:
    """Finds a fileid by the end of its path. The longest match wins, then the exact spelling."""

    def __init__(self, fileids: list[FileId]) -> None:
        self._fileids: dict[tuple[bool, FileId], set[FileId]] = defaultdict(set)
        for fileid in fileids:
            for key in self._keys(fileid):
                self._fileids[key].add(fileid)

    def find(self, label: FileId, beside: FileId) -> FileId | None:
        """`beside`, the fileid on the label's own line, settles a tie such as a/01 and b/01."""
        for key in self._keys(label):
            if candidates := self._fileids.get(key):
                if len(candidates) == 1:
                    return next(iter(candidates))
                return beside if beside in candidates else None
        return None

    @staticmethod
    def _keys(fileid: FileId) -> list[tuple[bool, FileId]]:
        spellings = [(True, fileid), (False, tuple(map(matching_form, fileid)))]
        return [(exact, path[start:]) for start in range(len(fileid)) for exact, path in spellings]


def _check_paired(
    count: int, said: list[TranscriptLine], fileids: Path, transcription: Path
) -> None:
    """A fileid must be listed once, and have one transcript."""
    origin = f"{transcription}, line {some_of(str(transcript.line) for transcript in said)}"
    if not said:
        raise BadEntry(Fault.NO_TEXT, f"{transcription}: no line has this id. Add its transcript.")
    if not count:
        reason = f"{origin}: names no one file of {fileids.name}. Check the id."
        raise BadEntry(Fault.UNMATCHED, reason)
    if count > 1:
        raise BadEntry(Fault.REPEATED, f"{fileids}: listed {count} times. Keep one line.")
    if len(said) > 1:
        raise BadEntry(Fault.REPEATED, f"{origin}: the id is repeated. Keep one line.")


class _AudioFinder:
    """Finds a fileid's audio whatever its suffix and case. The exact spelling wins."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._spellings: dict[Path, dict[str, Path]] = {}  # so that each folder is listed once

    def find(self, fileid: FileId) -> Path:
        folder: Path | None = self.root
        for name in fileid[:-1]:  # only by listed entries, so ".." does not lead out of wav/
            folder = folder and self._entry(folder, [name])
        if path := folder and self._entry(folder, [fileid[-1] + end for end in AUDIO_SUFFIXES]):
            return path
        raise BadEntry(
            Fault.NO_AUDIO,
            f"{self.root.joinpath(*fileid)}: no such audio file ({', '.join(AUDIO_SUFFIXES)}). "
            "Add it, or remove it from the fileids.",
        )

    def _entry(self, folder: Path, names: list[str]) -> Path | None:
        if folder not in self._spellings:
            try:
                paths = visible(folder) if folder.is_dir() else []
            except OSError as error:
                raise BadEntry(Fault.NO_AUDIO, str(unreadable(folder, error))) from error
            loose = {matching_form(" ".join(path.name.split())): path for path in paths}
            exact = {unicodedata.normalize("NFC", p.stem + p.suffix.lower()): p for p in paths}
            self._spellings[folder] = loose | exact
        known = self._spellings[folder]
        return next((known[n] for n in (*names, *map(matching_form, names)) if n in known), None)
