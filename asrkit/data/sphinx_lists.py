"""SphinxTrain's two lists for a set, `.fileids` and `.transcription`, read and paired up."""

import logging
import re
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

from asrkit.errors import Skipped, require, some_of
from asrkit.io.text import matching_form, read_lines

logger = logging.getLogger(__name__)

AUDIO_SUFFIXES = (".flac", ".wav", ".sph", ".raw")  # in order of preference

FileId = tuple[str, ...]  # the folders under wav/, then the file's name without its suffix

_LABEL = re.compile(r"\(((?:[^()]|\([^()]*\))+)\)$")
_PRONUNCIATION_MARK = re.compile(r"(?<=[^\s>])\(\d+\)(?!\S)")
_SILENCE_MARK = re.compile(r"</?s>|<sil>", re.IGNORECASE)


class Transcript(NamedTuple):
    line: int
    label: FileId  # what stands in brackets at the end of the line; empty if nothing does
    words: list[str]


class Pairing(NamedTuple):
    """By utterance id: the files that have one transcript, all transcripts, and the faults."""

    fileids: dict[str, FileId]
    references: dict[str, list[str]]
    skipped: list[Skipped]


def read_fileids(path: Path) -> list[FileId]:
    return [fileid for _, line in read_lines(path) if (fileid := _parse_fileid(line))]


def read_transcripts(path: Path) -> list[Transcript]:
    return [_parse_transcript(number, line) for number, line in read_lines(path)]


def pair_lists(fileids_path: Path, transcription_path: Path) -> Pairing:
    fileids, transcripts = read_fileids(fileids_path), read_transcripts(transcription_path)
    owners = _find_owners(fileids, transcripts, transcription_path)
    found: dict[FileId, list[Transcript]] = {fileid: [] for fileid in fileids}
    for owner, transcript in zip(owners, transcripts, strict=True):
        if owner:
            found.setdefault(owner, []).append(transcript)
    listings = Counter(fileids)
    pairing = Pairing({}, {}, [])
    for fileid, utterance in _utterance_ids(list(found)).items():
        if found[fileid]:
            pairing.references[utterance] = found[fileid][0].words
        if fault := _fault(listings[fileid], found[fileid], fileids_path, transcription_path):
            pairing.skipped.append(Skipped(utterance, fault))
        else:
            pairing.fileids[utterance] = fileid
    return pairing


def _parse_fileid(text: str) -> FileId:
    text = " ".join(text.split())
    if text.lower().endswith(AUDIO_SUFFIXES):
        text = text.rpartition(".")[0]
    return tuple(part for part in re.split(r"[/\\]", text) if part not in ("", "."))


def _parse_transcript(number: int, line: str) -> Transcript:
    label: FileId = ()
    if (match := _LABEL.search(line)) and not _PRONUNCIATION_MARK.match(line, match.start()):
        label, line = _parse_fileid(match[1]), line[: match.start()]
    words = _PRONUNCIATION_MARK.sub("", _SILENCE_MARK.sub(" ", line)).split()
    return Transcript(number, label, words)


def _find_owners(fileids: list[FileId], transcripts: list[Transcript], path: Path) -> list[FileId]:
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


def _utterance_ids(fileids: list[FileId]) -> dict[FileId, str]:
    """The file's name, or its whole path where names repeat. Ids are unique and hold no spaces."""
    names = Counter(fileid[-1] for fileid in fileids)
    utterances: dict[str, FileId] = {}
    for fileid in fileids:
        utterance = (fileid[-1] if names[fileid[-1]] == 1 else "/".join(fileid)).replace(" ", "_")
        while utterance in utterances:
            utterance += "_"
        utterances[utterance] = fileid
    return {fileid: utterance for utterance, fileid in utterances.items()}


def _fault(listings: int, found: list[Transcript], fileids: Path, transcription: Path) -> str:
    lines = some_of(str(transcript.line) for transcript in found)
    if not found:
        return f"{transcription}: no line has this id. Add its transcript."
    if not listings:
        return f"{transcription}, line {lines}: names no one file of {fileids.name}. Check the id."
    if listings > 1:
        return f"{fileids}: listed {listings} times. Keep one line."
    if len(found) > 1:
        return f"{transcription}, lines {lines}: the id is repeated. Keep one line."
    return ""
