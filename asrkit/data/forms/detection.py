"""Telling a corpus's form from its files, and reading its lists accordingly."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from asrkit.data.folders import visible
from asrkit.data.forms.bliss import included_files, list_bliss
from asrkit.data.forms.folder import list_audio_file, list_folder
from asrkit.data.forms.kaldi import KALDI_FILES, kaldi_file, list_kaldi
from asrkit.data.forms.layouts import published_layout
from asrkit.data.forms.listing import Fault, Listing
from asrkit.data.forms.manifests import (
    CUTS,
    RECORDINGS,
    SUPERVISIONS,
    json_items,
    list_cuts,
    list_recordings,
    manifest_kind,
)
from asrkit.data.forms.paths import is_audio_name
from asrkit.data.forms.sphinx import list_sphinx
from asrkit.data.forms.table import column_roles, find_layout, list_json_table, list_table
from asrkit.data.forms.transcripts import TEXT_SUFFIXES
from asrkit.errors import AsrkitError, require, some_of
from asrkit.io.audio import audio_info
from asrkit.io.text import plain_name, read_lines, unreadable

logger = logging.getLogger(__name__)

_JSON, _XML, _TABLE = (".jsonl", ".json"), (".xml", ".corpus"), (".tsv", ".csv")
_USUAL_TABLES = ("train", "validated", "metadata")  # in order of preference
_XML_HEAD_LINES = 50


def list_corpus(path: Path, needs_text: bool, joins_cues: bool = False) -> Listing:
    try:
        path = path.expanduser()
        require(path.exists(), f"{path}: no such file or folder. Check the path.")
        listing = (_of_folder if path.is_dir() else _of_file)(path, needs_text, joins_cues)
    except OSError as error:
        raise unreadable(Path(error.filename or path), error) from error
    listing.settle(needs_text)
    require(
        listing.entries or listing.problems,
        f"{listing.path}: read as {listing.form}, it lists no utterances. Check that it is whole.",
    )
    if not listing.entries and all(each.fault is Fault.NO_TEXT for each in listing.problems):
        raise AsrkitError(f"{path}: nothing in it has a transcript. {_text_advice(listing)}")
    return listing


def _text_advice(listing: Listing) -> str:
    if listing.path.is_dir() and (found := sorted(listing.path.glob("*/wav.scp"))):
        return f"Give one of its Kaldi data directories, such as {found[0].parent}."
    return f"For example, {listing.problems[0].reason}"


def _of_folder(folder: Path, needs_text: bool, joins_cues: bool = False) -> Listing:
    """Lists at the top of the folder come before the audio that lies in it."""
    if kaldi_file(folder, "wav.scp"):
        require(
            kaldi_file(folder, "text") or not needs_text,
            f"{folder}: there is a wav.scp but no file named text. Add one: id word word ...",
        )
        return list_kaldi(folder, needs_text)
    if shards := sorted(folder.glob("cuts.[0-9]*.jsonl*")):
        return list_cuts(*shards)
    if needs_text and published_layout(folder) == "sphinx":
        return list_sphinx(folder)
    files = [path for path in visible(folder) if not is_audio_name(path.name) and path.is_file()]
    lists = (
        _manifests(files)
        or _outermost(_those(files, _XML, _is_bliss))
        or _tables(_those(files, _TABLE, _is_table))
    )
    if not lists:
        listing = list_folder(folder, needs_text, joins_cues)
        if needs_text and not listing.entries:
            lists = (
                _tables(_those(files, _JSON, _is_table))
                or _split_tables(folder)
                or _those(files, _TABLE + _JSON, _roles)[:1]  # whose reader names its columns
            )
        if not lists:
            return listing
    require(
        len(lists) == 1,
        f"{folder}: it holds several corpora ({some_of(_below(folder, lists))}). "
        "Give the path of one of these files.",
    )
    logger.info("%s: reading %s", folder, lists[0].relative_to(folder))
    return _of_file(lists[0], needs_text)


def _of_file(path: Path, needs_text: bool, joins_cues: bool = False) -> Listing:
    if plain_name(path) in KALDI_FILES and kaldi_file(path.parent, "wav.scp"):
        return _of_folder(path.parent, needs_text)
    require(path.is_file(), f"{path}: this is a pipe or a device. Save its content as a file.")
    if is_audio_name(path.name) or _has_audio_header(path):
        return list_audio_file(path, needs_text, joins_cues)
    require(
        not _has_suffix(path, TEXT_SUFFIXES[1:]),
        f"{path}: this is a transcript. Give the audio file beside it, or their folder.",
    )
    if _has_suffix(path, _XML):  # before any line is read, since one may hold the whole file
        return list_bliss(path)
    start = next(read_lines(path), (0, ""))[1]
    if start.startswith("<"):
        return list_bliss(path)
    if _has_suffix(path, _JSON) or (start.startswith(("{", "[")) and not _has_suffix(path, _TABLE)):
        return _of_manifest(path) if manifest_kind(path) else list_json_table(path, needs_text)
    if layout := find_layout(path):
        return list_table(path, layout, needs_text)
    raise AsrkitError(
        f"{path}: this is not audio, a JSON manifest or Bliss XML, and as a table it has no "
        f'column of audio files: it starts with "{start[:80]}". Begin a table with a header such '
        "as path,text,speaker, or give the corpus's folder. For one transcript, give its audio."
    )


def _of_manifest(path: Path) -> Listing:
    kind = manifest_kind(path)
    if kind == CUTS:
        return list_cuts(path)
    if kind == RECORDINGS:
        return list_recordings(path, _partner(path, RECORDINGS, SUPERVISIONS))
    if recordings := _partner(path, SUPERVISIONS, RECORDINGS):
        return list_recordings(recordings, path)
    raise AsrkitError(
        f"{path}: these supervisions have no recordings beside them. "
        'Add that manifest, with "recordings" in its name where this one has "supervisions".'
    )


def _partner(path: Path, own: str, wanted: str) -> Path | None:
    """The manifest that is named alike, or else the only one of its kind, if it is nobody's."""
    files = visible(path.parent)
    found = _of_kind(files, wanted)
    alike = [each for each in found if _base(each) == _base(path).replace(own, wanted)]
    is_only = len(found) == 1 and (wanted == RECORDINGS or len(_of_kind(files, own)) <= 1)
    return alike[0] if alike else found[0] if is_only else None


def _manifests(files: list[Path]) -> list[Path]:
    return _of_kind(files, CUTS) or _of_kind(files, SUPERVISIONS) or _of_kind(files, RECORDINGS)


def _of_kind(files: list[Path], kind: str) -> list[Path]:
    return _those(files, _JSON, lambda path: manifest_kind(path) == kind)


def _outermost(corpora: list[Path]) -> list[Path]:
    included = set().union(*map(included_files, corpora)) if len(corpora) > 1 else set()
    return [path for path in corpora if path.resolve() not in included]


def _tables(tables: list[Path]) -> list[Path]:
    usual = [path for name in _USUAL_TABLES for path in tables if _base(path) == name]
    return usual[:1] or tables


def _split_tables(folder: Path) -> list[Path]:
    """Those of a Hugging Face audio folder. Where it has `train`, only that is read."""
    paths = sorted([*folder.glob("[!.]*/metadata.*"), *folder.glob("[!.]*/[!.]*/metadata.*")])
    tables = _those(paths, _TABLE + _JSON, _roles)
    train = [path for path in tables if "train" in path.relative_to(folder).parts]
    if train and (others := [path for path in tables if path not in train]):
        names = some_of(_below(folder, others))
        logger.warning("%s: only train is read, not %s. Give a split's own folder.", folder, names)
    return train or tables


def _below(folder: Path, paths: list[Path]) -> list[str]:
    return [path.relative_to(folder).as_posix() for path in paths]


def _those(
    files: list[Path], suffixes: Sequence[str], test: Callable[[Path], object]
) -> list[Path]:
    """A file that cannot be read is taken for something else that lies in the folder."""
    found = []
    for path in files:
        with suppress(AsrkitError):
            if _has_suffix(path, suffixes) and test(path):
                found.append(path)
    return found


def _is_bliss(path: Path) -> bool:
    if _has_suffix(path, [".corpus"]):
        return True
    return any("<corpus" in line for _, line in islice(read_lines(path), _XML_HEAD_LINES))


def _is_table(path: Path) -> bool:
    """One without transcripts only says something about recordings that are there anyway."""
    return "text" in _roles(path)


def _roles(path: Path) -> dict[str, int]:
    """A table's known columns; none if it has no audio."""
    if _has_suffix(path, _JSON):
        roles = column_roles([key for _, fields in islice(json_items(path), 1) for key in fields])
        return roles if "audio" in roles else {}
    return layout.columns if (layout := find_layout(path)) else {}


def _has_audio_header(path: Path) -> bool:
    if _has_suffix(path, (*_JSON, *_XML, *_TABLE, ".txt")):
        return False  # UTF-16's byte order mark looks like the start of an MP3 frame
    with suppress(AsrkitError):
        return bool(audio_info(path))
    return False


def _has_suffix(path: Path, suffixes: Sequence[str]) -> bool:
    return plain_name(path).lower().endswith(tuple(suffixes))


def _base(path: Path) -> str:
    return Path(plain_name(path).lower()).stem
