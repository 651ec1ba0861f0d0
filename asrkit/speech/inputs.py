"""The recordings that a command's paths stand for, each with an id and a place for its result."""

import os
import sys
from collections import Counter
from functools import partial
from pathlib import Path

from asrkit.errors import AsrkitError, require, result_or_error
from asrkit.features.network.tables import NodeTables
from asrkit.io.file_names import numbered
from asrkit.io.text import plain_name
from asrkit.kernels.parallel import ordered_map
from asrkit.speech.sources import InputRecording, WaveSource, open_source

_STANDARD_INPUT = Path("-")
_LIST_SUFFIXES = (".csv", ".tsv", ".txt", ".json", ".jsonl", ".xml", ".corpus", ".scp")
_TRANSCRIPT_SUFFIXES = (".lab", ".textgrid")  # the corpus reader says what to give instead


def find_recordings(paths: list[Path], speakers: str, allow_commands: bool) -> list[InputRecording]:
    """The recordings of files and corpora, in order. `speakers` is auto, separate or same."""
    places = _places(paths)
    found: dict[int, list[InputRecording]] = {}
    corpora = [index for index, path in enumerate(paths) if _is_corpus(path)]
    for index in corpora:
        try:
            found[index] = _of_corpus(paths[index], allow_commands)
        except AsrkitError as error:
            if len(paths) == 1:
                raise
            found[index] = [InputRecording(_as_id(os.fspath(paths[index])), places[index], error)]
    files = {index: path for index, path in enumerate(paths) if index not in found}
    sources = ordered_map(partial(result_or_error, _open), files.values())
    for index, name, source in zip(files, _file_ids([*files.values()]), sources, strict=True):
        found[index] = [InputRecording(name, places[index], source, files[index])]
    uses = Counter(each.id for recordings in found.values() for each in recordings)
    for index in corpora if len(paths) > 1 else ():
        found[index] = [_within(places[index], each, uses[each.id] > 1) for each in found[index]]
    recordings = [each for index in range(len(paths)) for each in found[index]]
    ids = numbered((each.id for each in recordings), ignore_case=False)
    targets = numbered((each.place for each in recordings), ignore_case=True)
    return [
        InputRecording(name, place, _spoken_by(each.source, speakers), each.file)
        for each, name, place in zip(recordings, ids, targets, strict=True)
    ]


def with_external(recording: InputRecording, tables: NodeTables) -> WaveSource | AsrkitError:
    """The recording's source, with the features that a network joins to its audio."""
    if isinstance(source := recording.source, AsrkitError):
        return source
    return source._replace(external=partial(tables.rows, recording.id, source.seconds))


def _is_corpus(path: Path) -> bool:
    is_list = plain_name(path).lower().endswith(_LIST_SUFFIXES + _TRANSCRIPT_SUFFIXES)
    return is_list or os.path.isdir(path)  # noqa: PTH112, since Path's raises on a long name


def _of_corpus(path: Path, allow_commands: bool) -> list[InputRecording]:
    # Imported only now: a plain file should not wait for Lhotse.
    from asrkit.speech.corpus import corpus_recordings

    return list(corpus_recordings(path, allow_commands))


def _open(path: Path) -> WaveSource:
    if path != _STANDARD_INPUT:
        return open_source(path)
    require(not sys.stdin.isatty(), "-: standard input is a terminal. Pipe audio into it.")
    return open_source(sys.stdin.buffer, name="standard input")


def _stem(path: Path) -> str:
    return "stdin" if path.name == _STANDARD_INPUT.name else path.stem


def _as_id(text: str) -> str:
    return "_".join(text.split()) or "_"


def _file_ids(paths: list[Path]) -> list[str]:
    """Each file's name without its suffix, or its path as given where two names are the same."""
    stems = [_as_id(_stem(path)) for path in paths]
    counts = Counter(stems)
    return [
        stem if counts[stem] == 1 else _as_id(os.fspath(path))
        for stem, path in zip(stems, paths, strict=True)
    ]


def _places(paths: list[Path]) -> list[str]:
    """Each path from the deepest folder that holds them all. A file loses its suffix."""
    full = [Path(os.path.abspath(path)) for path in paths]  # noqa: PTH100, to keep links
    depth = len(Path(os.path.commonpath([path.parent for path in full])).parts)
    names = (path.name if os.path.isdir(path) else _stem(path) for path in full)  # noqa: PTH112
    return [
        "/".join([*path.parent.parts[depth:], name or "_"])
        for path, name in zip(full, names, strict=True)
    ]


def _within(corpus: str, recording: InputRecording, is_id_shared: bool) -> InputRecording:
    """The recording under its corpus's name, since two corpora may share ids and speakers."""
    name, place, source, file = recording
    if isinstance(source, WaveSource) and source.speaker is not None:
        source = source._replace(speaker=f"{corpus}/{source.speaker}")
    name = _as_id(f"{corpus}/{name}") if is_id_shared else name
    return InputRecording(name, f"{corpus}/{place}", source, file)


def _spoken_by(source: WaveSource | AsrkitError, speakers: str) -> WaveSource | AsrkitError:
    if speakers == "auto" or isinstance(source, AsrkitError):
        return source
    return source._replace(speaker="the speaker" if speakers == "same" else None, is_guess=False)
