"""Making local files of the audio that Lhotse describes: at a URL, in a Shar, in memory or mixed.

Each is kept beside the outputs of commands. Transforms stay in the manifest, and cost no disk.
"""

import json
import os
import tarfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import soundfile
from lhotse import CutSet, Recording
from lhotse.cut import Cut
from lhotse.cut.set import deserialize_cut
from lhotse.serialization import open_best

from asrkit.data.cut_audio import is_plain, lhotse_errors, with_own_readers
from asrkit.data.forms.commands import ALLOW, kept_file, output_of, refusal, stamps_of
from asrkit.data.forms.listing import BadEntry, Command, Described, Fault, Listing
from asrkit.errors import AsrkitError, require
from asrkit.io.user_cache import in_user_cache
from asrkit.kernels.parallel import ordered_map

Json = dict[str, Any]

_MAX_MIX_HOURS = 6
_STORES_IN_MEMORY = {"memory_npy": "numpy_files", "memory_lilcom": "lilcom_files"}


def nested(value: Any, key: str) -> Iterator[Json]:
    """The objects that have this key, at any depth, but not among a user's custom fields."""
    waiting = [value]
    while waiting:
        if isinstance(value := waiting.pop(), dict):
            if key in value:
                yield value
            value = [each for name, each in value.items() if name != "custom"]
        if isinstance(value, list):
            waiting += [each for each in value[::-1] if isinstance(each, (dict, list))]


def without(value: Any, *keys: str) -> Any:
    """A copy that has none of these keys, at any depth."""
    if isinstance(value, dict):
        return {name: without(each, *keys) for name, each in value.items() if name not in keys}
    return [without(each, *keys) for each in value] if isinstance(value, list) else value


def recording_version(recording: Recording) -> str:
    """A text that changes with the transforms and any of the files. Empty for one plain file."""
    if is_plain(recording):
        return ""
    fields = recording.to_dict()
    files = [Path(each["source"]) for each in nested(fields, "source")]
    return json.dumps(fields) + stamps_of(filter(os.path.isfile, files)).decode()


def is_remote(name: str) -> bool:
    """Whether Lhotse would take this name for a command or a URL."""
    return name.startswith("pipe:") or "://" in name


def shar_archive(manifest: Path, field: str) -> Path:
    """The archive that holds a field of a shard's cuts, such as recording.000003.tar."""
    name = manifest.name.partition(".json")[0].removeprefix("cuts")
    return manifest.absolute().with_name(f"{field}{name}.tar")


class Shar:
    """Reads members of Shar archives by cut id. Lhotse's reader would end at the first bad cut."""

    def __init__(self) -> None:
        self._members: dict[str, dict[str, tarfile.TarInfo]] = {}

    def read(self, archive: str, cut: str) -> tuple[bytes, str]:
        """The member's content and suffix."""
        if archive not in self._members:
            self._members[archive] = dict(self._index(archive))
        if (member := self._members[archive].get(cut)) is None:
            raise AsrkitError(f'{archive} is missing or damaged, or lacks "{cut}". Copy it again.')
        with Path(archive).open("rb") as file:
            file.seek(member.offset_data)
            return file.read(member.size), member.name.rpartition(".")[2]

    def _index(self, archive: str) -> Iterator[tuple[str, tarfile.TarInfo]]:
        with (
            suppress(OSError, ValueError, tarfile.TarError),
            tarfile.open(archive, "r:", ignore_zeros=True) as members,  # go on after damage
        ):
            size = Path(archive).stat().st_size
            for member in members:
                cut, _, suffix = member.name.rpartition(".")
                is_whole = member.isfile() and member.offset_data + member.size <= size
                if is_whole and suffix not in ("json", "nodata", "nometa"):
                    yield cut, member


def fetch_described(listing: Listing, allowed: bool, folder: Path | None) -> None:
    """Leave only local files in the entries. New ones go to `folder`, or the user's cache."""
    fetcher = _Fetcher(allowed, folder)
    origins = {e.audio: e.origin for e in listing.entries[::-1] if isinstance(e.audio, Described)}
    # Commands run one at a time, and mixing is shared out.
    local = [fetcher.localize(audio, origin) for audio, origin in origins.items()]
    results = dict(zip(origins, ordered_map(fetcher.finish, local), strict=True))
    entries, listing.entries = listing.entries, []
    for entry in entries:
        audio = results[entry.audio] if isinstance(entry.audio, Described) else entry.audio
        if isinstance(audio, BadEntry):
            listing.drop(entry, audio)
        else:
            listing.entries.append(entry._replace(audio=audio))


class _Fetcher:
    def __init__(self, allowed: bool, folder: Path | None) -> None:
        self._allowed = allowed
        self._folder = folder
        self._shar = Shar()
        self._files: dict[tuple[str, ...], Path] = {}

    def localize(self, audio: Described, origin: str) -> tuple[Json, str] | BadEntry:
        """The description with every source a file, and its origin."""
        if "features" in (fields := json.loads(audio.text)):
            reason = "it has no recording. Add one, or use its stored features: features=external."
            return BadEntry(Fault.NO_AUDIO, f"{origin}: {reason}")
        try:
            for source in nested(fields, "source"):
                key = str(source.get("type")), str(source["source"]), str(source.pop("cut", ""))
                if key not in self._files:
                    self._files[key] = self._file(*key, origin)
                source.update(type="file", source=str(self._files[key]))
        except BadEntry as error:
            return error
        except AsrkitError as error:
            return BadEntry(Fault.NO_AUDIO, str(error))
        return fields, origin

    def finish(self, local: tuple[Json, str] | BadEntry) -> Path | Described | BadEntry:
        """A source or a mix as one file. A recording stays a description."""
        if isinstance(local, BadEntry):
            return local
        fields, origin = local
        files = tuple(Path(source["source"]) for source in nested(fields, "source"))
        if "source" in fields:
            return files[0]
        if "sources" in fields:
            return Described(json.dumps(fields), files)
        text, stamps = json.dumps(fields), b"mix\n" + stamps_of(filter(os.path.isfile, files))
        try:
            write = partial(_write_mix, text, origin)
            return self._in_folder(partial(kept_file, text.encode(), stamps, write))
        except AsrkitError as error:
            return BadEntry(Fault.BAD_AUDIO, str(error))

    def _file(self, kind: str, source: str, cut: str, origin: str) -> Path:
        if kind == "file":
            return Path(source)
        if kind in ("command", "url") and not self._allowed:
            remote = f"{origin}: the audio is at a URL ({source[:80]}). {ALLOW}"
            command = refusal(Command(source, origin))
            raise BadEntry(Fault.COMMAND, remote if kind == "url" else command)
        if kind == "command":
            return self._in_folder(partial(output_of, Command(source, origin)))
        with lhotse_errors(origin):
            if kind == "url":
                with open_best(source, "rb") as file:
                    content = file.read()
            else:
                require(kind == "shar", f'the audio is of type "{kind}". Save it as a local file.')
                content, _ = self._shar.read(source, cut)
        return self._in_folder(partial(_keep, content))

    def _in_folder(self, work: Callable[[Path], Path]) -> Path:
        return work(self._folder) if self._folder else in_user_cache("commands", work)


def _write_mix(text: str, origin: str, file: BinaryIO) -> None:
    """Mix the whole cut once, since the level of each track depends on all of its samples."""
    with lhotse_errors(origin):
        cut = with_own_readers(deserialize_cut(json.loads(text)))
        require(
            cut.duration <= 3600 * _MAX_MIX_HOURS,
            f"this mix lasts over {_MAX_MIX_HOURS} hours. Cut it into shorter ones.",
        )
        require(cut.has_recording, "it has no recording. Add one, or use features=external.")
        samples = cut.load_audio()
        require(np.isfinite(samples).all(), "some samples of the mix are NaN. Check its tracks.")
        soundfile.write(wav := BytesIO(), samples.T, cut.sampling_rate, "PCM_24", format="WAV")
    file.write(wav.getbuffer())


def _keep(content: bytes, folder: Path) -> Path:
    """A file of this content, which alone decides its name."""
    return kept_file(content, b"content\n", lambda file: file.write(content), folder, ".data")


def cuts_on_disk(cuts: CutSet, allowed: bool, folder: Path) -> Iterator[Json]:
    """A caller's cuts as JSON can hold them: what they have in memory is saved in `folder`."""
    for each in _lazy_parts(cuts.data) if cuts.is_lazy else ():
        if isinstance(each, str) and is_remote(each) and not allowed:
            raise AsrkitError(
                f"the CutSet is read from a command or a URL ({each[:80]}). "
                "If you trust it, pass allow_commands=True."
            )
        is_endless = type(each).__name__ == "LazyRepeater" and each.times is None
        require(not is_endless, "the CutSet repeats for ever. Give it without repeat().")
    for cut in cuts:
        fields = cut.to_dict()
        if "recording" in fields and cut.recording.sources[0].type == "memory":
            fields["recording"]["id"] = cut.id  # it may be only this cut's part of the recording
        for source in nested(fields, "source"):
            if isinstance(source["source"], bytes):
                source.update(type="file", source=str(_keep(source["source"], folder)))
        for store in nested(fields, "storage_key"):
            if kind := _STORES_IN_MEMORY.get(store["storage_type"]):
                path = _keep(store["storage_key"], folder)
                store.update(storage_type=kind, storage_path=path.parent, storage_key=path.name)
        yield fields


def _lazy_parts(value: Any) -> Iterator[Any]:
    """The iterators that a lazy CutSet is made of, and their settings, such as paths."""
    yield str(value) if isinstance(value, Path) else value
    if type(value).__module__.startswith("lhotse") and not isinstance(value, Cut):
        value = getattr(value, "__dict__", None)
    parts = list(value.values()) if isinstance(value, dict) else value
    for each in parts if isinstance(parts, list | tuple) else ():
        yield from _lazy_parts(each)
