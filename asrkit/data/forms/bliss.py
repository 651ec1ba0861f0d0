"""RASR's Bliss XML. An utterance's id is its full name, corpus/subcorpus/recording/segment.

<corpus name> and <subcorpus name> hold <include file>, <subcorpus> and <recording name audio>.
A recording holds <segment name start end track>, and a segment its <orth>. A <speaker name> counts
for all that is inside the element that holds it.

Rybach et al. (2009), "The RWTH Aachen University open source speech recognition system".
"""

import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from asrkit.data.forms.listing import BadEntry, Entry, Fault, Listing, parse_span
from asrkit.data.forms.paths import AudioFinder
from asrkit.errors import require
from asrkit.io.xml_tree import MAX_DEPTH, Element, read_xml

MAX_REPEATED_INCLUDES = 1000  # or a few small files could include each other billions of times


class _Scope(NamedTuple):
    names: tuple[str, ...]
    speaker: str | None
    files: tuple[Path, ...]  # the one being read, after those that include it
    depth: int = 0

    def inside(self, element: Element, name: str | None) -> "_Scope":
        names, speaker = (*self.names, name) if name else self.names, self.speaker
        for child in element.children:
            if child.tag == "speaker":
                speaker = child.attributes.get("name", speaker)
            elif child.tag == "speaker-description" and "name" not in child.attributes:
                speaker = "/".join(names)
        return _Scope(names, speaker, self.files, self.depth + 1)


def list_bliss(path: Path) -> Listing:
    listing, root = Listing("a Bliss corpus", path), _read_corpus(path)
    top = _Scope((), None, (path,)).inside(root, root.attributes.get("name"))
    recordings = list(_Walk().recordings(root, top))
    audio: dict[Path, list[str]] = {}
    for recording, scope in recordings:
        audio.setdefault(scope.files[-1], []).append(recording.attributes.get("audio", ""))
    finders = {file: AudioFinder(file, names) for file, names in audio.items()}
    for recording, scope in recordings:
        _add_segments(listing, recording, scope, finders[scope.files[-1]])
    return listing


def included_files(path: Path) -> set[Path]:
    """Those that a corpus file includes, at any depth."""
    walk = _Walk()
    list(walk.recordings(_read_corpus(path), _Scope((), None, (path,))))
    return set(walk.included)


class _Walk:
    def __init__(self) -> None:
        self.included: dict[Path, Element] = {}
        self._repeats = 0

    def recordings(self, section: Element, scope: _Scope) -> Iterator[tuple[Element, _Scope]]:
        require(
            scope.depth <= MAX_DEPTH,
            f"{section.origin}: corpora are nested more than {MAX_DEPTH} deep. Flatten them.",
        )
        for child in section.children:
            name = child.attributes.get("name")
            if child.tag == "recording":
                stem = Path(child.attributes.get("audio", "")).stem
                yield child, scope.inside(child, name or stem)
            elif child.tag == "subcorpus":
                yield from self.recordings(child, scope.inside(child, name))
            elif child.tag == "include":
                path, root = self._include(child, scope)
                inner = scope._replace(files=(*scope.files, path)).inside(root, None)
                yield from self.recordings(root, inner)

    def _include(self, element: Element, scope: _Scope) -> tuple[Path, Element]:
        path = scope.files[-1].parent / element.attributes.get("file", "")
        require(path.is_file(), f"{element.origin}: there is no file {path}. Correct the include.")
        real = path.resolve()
        require(
            real not in map(Path.resolve, scope.files),
            f"{element.origin}: {path.name} includes itself. Remove this include.",
        )
        if real in self.included:
            self._repeats += 1
            require(
                self._repeats <= MAX_REPEATED_INCLUDES,
                f"{element.origin}: files are included again more than {MAX_REPEATED_INCLUDES} "
                "times. Include each one once.",
            )
        else:
            self.included[real] = _read_corpus(path)
        return path, self.included[real]


def _read_corpus(path: Path) -> Element:
    root = read_xml(path)
    require(
        root.tag == "corpus",
        f"{root.origin}: this XML is a <{root.tag}>, not a Bliss <corpus>. Give the corpus file.",
    )
    return root


def _add_segments(listing: Listing, recording: Element, scope: _Scope, finder: AudioFinder) -> None:
    """A recording without segments is one utterance, which has no text."""
    recording_name, source = "/".join(scope.names), recording.attributes.get("audio")
    audio = finder.find(source) if source else None
    segments = [child for child in recording.children if child.tag == "segment"]
    for number, segment in enumerate(segments or [recording], 1):
        fields, origin = segment.attributes, segment.origin
        own = scope.inside(segment, fields.get("name") or str(number)) if segments else scope
        name, speaker = "/".join(own.names), own.speaker
        orths = [_words(child) for child in segment.children if child.tag == "orth"]
        text = unicodedata.normalize("NFC", orths[0]) if orths else None
        try:
            if audio is None:
                reason = f'{recording.origin}: the recording names no audio. Add audio="PATH".'
                raise BadEntry(Fault.NO_AUDIO, reason)
            start, end, track = (fields.get(key, "") for key in ("start", "end", "track"))
            span = parse_span(start, end, track, origin)
            listing.entries.append(Entry(name, origin, audio, text, speaker, recording_name, *span))
        except BadEntry as error:
            listing.leave_out(name, error, text, speaker)


def _words(element: Element) -> str:
    """The text inside any markup. Of <alternatives>, the first."""
    parts = element.children[:1] if element.tag == "alternatives" else element.content
    return "".join(part if isinstance(part, str) else f" {_words(part)} " for part in parts)
