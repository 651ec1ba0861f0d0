"""The importer for LibriSpeech's layout. A speaker is one reader in one chapter.

PART/READER/CHAPTER/READER-CHAPTER.trans.txt    id WORDS, a line for each audio file
PART/READER/CHAPTER/id.flac                     or any other format of audio

Panayotov et al. (2015), "LibriSpeech: an ASR corpus based on public domain audio books".
"""

import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from asrkit.data.corpus import Corpus, CorpusFiles
from asrkit.data.folders import require_folder, visible
from asrkit.data.forms.listing import BadEntry, Entry, Fault, Listing
from asrkit.data.listed import ListedCorpus
from asrkit.errors import AsrkitError, require, some_of
from asrkit.io.file_names import escaped
from asrkit.io.text import matching_form, read_lines, unreadable

logger = logging.getLogger(__name__)

_AUDIO_SUFFIXES = (".flac", ".wav", ".sph", ".opus", ".ogg", ".mp3")  # in order of preference
_TRANSCRIPT_SUFFIXES = (".trans.txt", ".trans.txt.gz")
_ADVICE = "Give the folder that holds LibriSpeech/, or that folder itself."


class _Chapter(NamedTuple):
    folder: Path
    transcripts: list[Path]
    audio: dict[str, Path]  # by the matching form of the name without its suffix


def find_librispeech_files(*roots: Path) -> CorpusFiles:
    """The corpus's files, found without opening any. Each root holds some of its parts."""
    chapters = [chapter for each in _find_sets(roots).values() for chapter in each]
    folders = [folder for root in roots for folder in (root, _parts_folder(root))]

    def own(name: str) -> Path | None:
        return next((folder / name for folder in folders if (folder / name).is_file()), None)

    return CorpusFiles(
        lexicon=own("librispeech-lexicon.txt"),
        fillers=None,
        lm=own("3-gram.pruned.3e-7.arpa.gz"),
        rescore_lm=own("3-gram.arpa.gz"),
        sources=[path for each in chapters for path in (*each.audio.values(), *each.transcripts)],
    )


def import_librispeech(*roots: Path) -> Corpus:
    """Every set, in the order of its folders and lines. Bad utterances go to `skipped`."""
    return ListedCorpus({name: _list_set(each) for name, each in _find_sets(roots).items()}).open()


def _list_set(chapters: list[_Chapter]) -> Listing:
    listing = Listing("a corpus in LibriSpeech's layout", chapters[0].folder.parents[1])
    first_parts: dict[tuple[str, str | None], Path] = {}
    copies = []  # as where train-clean-5 lies beside train-clean-100, which it was taken from
    for chapter in chapters:
        entries, part = list(_entries(chapter)), chapter.folder.parents[1]
        for entry in entries:
            if first_parts.setdefault((entry.id, entry.text), part) == part:
                listing.entries.append(entry)
            else:
                copies.append(entry.id)
        for path in sorted(set(chapter.audio.values()) - {entry.audio for entry in entries}):
            reason = f"{path}: no .trans.txt beside it has its words. Add them, or remove it."
            listing.leave_out(path.stem, BadEntry(Fault.NO_TEXT, reason))
    if copies:
        logger.warning("These are in several parts, and are used once: %s", some_of(copies))
    listing.settle(needs_text=True)
    return listing


def _entries(chapter: _Chapter) -> Iterator[Entry]:
    """Missing audio is given where it was expected."""
    speaker = f"{chapter.folder.parent.name}-{chapter.folder.name}"
    for path in chapter.transcripts:
        try:
            for number, line in list(read_lines(path)):
                name, *words = line.split()
                expected = chapter.folder / f"{escaped(name)}.flac"
                audio = chapter.audio.get(matching_form(name), expected)
                yield Entry(name, f"{path}, line {number}", audio, " ".join(words), speaker)
        except AsrkitError as error:
            logger.warning("%s Until then, its utterances are left out.", error)


def _find_sets(roots: Sequence[Path]) -> dict[str, list[_Chapter]]:
    sets: dict[str, list[_Chapter]] = {}
    for root in roots:
        try:
            parts = {part: _chapters(part) for part in _subfolders(_parts_folder(root))}
        except OSError as error:
            raise unreadable(Path(error.filename or root), error) from error
        parts = {part: each for part, each in parts.items() if _is_part(part, each)}
        require(
            parts,
            f"{root}: not a corpus in LibriSpeech's layout, as there is no "
            f"PART/READER/CHAPTER/*.trans.txt. {_ADVICE}",
        )
        for part, chapters in parts.items():
            sets.setdefault(_set_name(part.name), []).extend(chapters)
    require(
        "train" in sets,
        f"{some_of(map(str, roots))}: there is no part to train on, only {some_of(sets)}. "
        "Add one whose name starts with train, such as train-clean-100.",
    )
    return {"train": sets["train"], **sets}


def _is_part(folder: Path, chapters: list[_Chapter]) -> bool:
    """Other folders, such as those of the books and the original MP3s, are passed over."""
    has_words = any(chapter.transcripts for chapter in chapters)
    require(
        has_words or not chapters or not folder.name.startswith(("train-", "dev-", "test-")),
        f"{folder}: it has no READER/CHAPTER/*.trans.txt. Unpack it again, or remove it.",
    )
    return has_words


def _parts_folder(root: Path) -> Path:
    require_folder(root, _ADVICE)
    return next((path for path in _subfolders(root) if path.name.lower() == "librispeech"), root)


def _set_name(part: str) -> str:
    name = re.sub(r"\W", "_", part.lower())
    if name.startswith("train"):
        return "train"
    return "dev" if name == "dev_clean_2" else name


def _chapters(part: Path) -> list[_Chapter]:
    return [_chapter(folder) for reader in _subfolders(part) for folder in _subfolders(reader)]


def _chapter(folder: Path) -> _Chapter:
    paths = visible(folder)
    audio: dict[str, Path] = {}
    names = [(path.name.lower(), path) for path in paths]
    for suffix in _AUDIO_SUFFIXES:
        for name, path in names:
            if name.endswith(suffix):
                audio.setdefault(matching_form(name.removesuffix(suffix)), path)
    transcripts = [path for name, path in names if name.endswith(_TRANSCRIPT_SUFFIXES)]
    return _Chapter(folder, transcripts, audio)


def _subfolders(folder: Path) -> list[Path]:
    return [path for path in visible(folder) if path.is_dir()]
