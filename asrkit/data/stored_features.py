"""The features that Lhotse has stored with its cuts, as a table by utterance."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from lhotse.cut.set import deserialize_cut
from lhotse.features.io import close_cached_file_handles

from asrkit.data.cut_audio import lhotse_errors
from asrkit.data.feature_directory import Labels
from asrkit.data.forms.commands import ALLOW
from asrkit.data.forms.described import Json, Shar, is_remote, nested, shar_archive, without
from asrkit.data.forms.detection import list_corpus
from asrkit.data.forms.listing import FeatureSpan, as_name
from asrkit.data.forms.paths import AudioFinder
from asrkit.errors import AsrkitError, Skipped, require
from asrkit.io.ark_tables import Item, Table
from asrkit.io.audio import MAX_OVERSHOOT

# Lhotse's kinds of storage that are read. Any other might unpickle.
_FOLDERS = ("numpy_files", "lilcom_files")
_ARCHIVES = ("lilcom_chunky", "numpy_hdf5", "lilcom_hdf5", "chunked_lilcom_hdf5")
_REMOTE = ("lilcom_url", "kaldiio")  # Kaldi's tables may hold commands


@dataclass(frozen=True)
class StoredFeatures(Table):
    """A table whose specifier is the path of a manifest of cuts, or of a Shar folder."""

    def __post_init__(self) -> None:
        pass

    def labels(self, needs_text: bool) -> Labels:
        listing = list_corpus(Path(self.specifier), needs_text)
        entries = listing.entries
        texts = {e.id: e.text or "" for e in entries}
        speakers = {e.id: as_name(e.speaker or e.recording or e.id) for e in entries}
        skipped = [Skipped(name, reason) for _, name, reason in listing.problems]
        return Labels(
            list(texts), listing.lost_texts | texts, listing.lost_speakers | speakers, skipped
        )

    def files(self) -> list[Path]:
        spans, finder = self._spans()
        paths = [span.manifest for span in spans.values()]
        for span in spans.values():
            paths += (_file(store, span, finder) for store in nested(span.cut, "storage_type"))
        return list(dict.fromkeys(paths))

    def _loaders(self) -> Iterator[tuple[str, Callable[[], Item]]]:
        spans, finder = self._spans()
        load = partial(self._load, finder, Shar())
        try:
            yield from ((name, partial(load, name, span)) for name, span in spans.items())
        finally:
            close_cached_file_handles()  # or an HDF5 file would stay locked, and stale

    def _spans(self) -> tuple[dict[str, FeatureSpan], AudioFinder]:
        listing = list_corpus(Path(self.specifier), needs_text=False)
        spans = {e.id: listing.features[e.id] for e in listing.entries if e.id in listing.features}
        stores = nested([span.cut for span in spans.values()], "storage_type")
        manifest = next((span.manifest for span in spans.values()), listing.path)
        return spans, AudioFinder(manifest, map(_name, stores))

    def _load(self, finder: AudioFinder, shar: Shar, name: str, span: FeatureSpan) -> Item:
        with lhotse_errors(f'{span.manifest}, "{name}"'):
            fields = without(span.cut, "recording", "supervisions", "custom", "transforms")
            for store in nested(fields, "storage_type"):
                store.update(self._checked(store, _file(store, span, finder), shar, fields["id"]))
            cut = deserialize_cut(fields)
            end = cut.duration if span.end is None else span.end
            require(
                -MAX_OVERSHOOT <= span.start < end <= cut.duration + MAX_OVERSHOOT,
                "the supervision is not within its cut. Use Lhotse's trim_to_supervisions.",
            )
            if (start := max(span.start, 0.0)) or end < cut.duration:
                cut = cut.truncate(offset=start, duration=min(end, cut.duration) - start)
            values = cut.load_features()
            require(values.ndim == 2, "its features have several channels. Store those of one.")
            return Item(name, values, cut.frame_shift)

    def _checked(self, store: Json, file: Path, shar: Shar, cut: str) -> Json:
        """The fields that make Lhotse read a store from this file, and run nothing unasked."""
        kind = store["storage_type"]
        if kind == "shar":
            content, suffix = shar.read(str(file), cut)
            kind = "memory_lilcom" if suffix == "llc" else "memory_npy"
            return {"storage_type": kind, "storage_key": content}
        require(
            kind in _FOLDERS + _ARCHIVES + _REMOTE,
            f'its features are stored as "{kind}", which is not read, since it may be a pickle. '
            "Store them as numpy or lilcom files.",
        )
        if kind in _REMOTE or is_remote(_name(store)):
            reason = f"its features may come from a command or a URL ({_name(store)[:80]})."
            require(self.allow_commands, f"{reason} {ALLOW}")
            return {}
        if kind in _FOLDERS:
            return {"storage_path": str(file.parent), "storage_key": file.name}
        return {"storage_path": str(file)}


def stored_features(path: Path, allow_commands: bool) -> StoredFeatures | None:
    """The features of the corpus at this path, if it is Lhotse's cuts and has some."""
    with suppress(AsrkitError):  # reading it as a corpus says what is wrong
        if list_corpus(path, needs_text=False).features:
            return StoredFeatures(str(path.expanduser().absolute()), allow_commands)
    return None


def _name(store: Json) -> str:
    path = str(store.get("storage_path"))
    if store["storage_type"] not in _FOLDERS:
        return path
    return f"{path}/{str(store.get('storage_key')).removeprefix('/' if path else '')}"


def _file(store: Json, span: FeatureSpan, finder: AudioFinder) -> Path:
    is_shar = store["storage_type"] == "shar"
    return shar_archive(span.manifest, "features") if is_shar else finder.find(_name(store))
