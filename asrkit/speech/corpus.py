"""Speech from a corpus: the audio of Lhotse's cuts, and base features from that or from a table.

Only `cut_source` and `locate` know what is inside a cut.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from lhotse import MonoCut, MultiCut
from lhotse.cut.set import deserialize_cut

from asrkit.data.corpus import load_waveform
from asrkit.data.feature_directory import Labels, read_labels
from asrkit.data.forms import read_listing, read_utterances
from asrkit.data.forms.described import recording_version
from asrkit.data.forms.folder import FOLDER_FORM
from asrkit.data.forms.kaldi import kaldi_file
from asrkit.data.forms.listing import Fault
from asrkit.data.forms.paths import id_place
from asrkit.data.forms.utterances import open_listing
from asrkit.data.stored_features import StoredFeatures, stored_features
from asrkit.devices import to_device, to_host
from asrkit.errors import AsrkitError, Skipped, require
from asrkit.features.batch import Batch
from asrkit.features.external import checked, in_order
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.network.tables import NodeTables, node_tables, opened
from asrkit.io.ark_specifiers import parse_specifier
from asrkit.io.ark_tables import Item, Table, find_table, names_table
from asrkit.io.text import read_lines
from asrkit.kernels.parallel import ordered_map
from asrkit.scoring.speakers import read_speakers
from asrkit.speech.reader import Cutter, SpeakerBatch, keep_all, read_features
from asrkit.speech.sources import InputRecording, WaveSource, open_source


def cut_source(cut: MonoCut | MultiCut, name: str = "") -> WaveSource:
    """The audio of a cut. Messages call it `name`, or else by its id."""

    def read(
        channel: int | list[int], rate: int, offset: float, seconds: float | None
    ) -> np.ndarray:
        duration = cut.duration - offset if seconds is None else seconds
        part = replace(cut, start=cut.start + offset, duration=duration, channel=channel)
        return load_waveform(part, rate)

    channels = {number: partial(read, number) for number in np.ravel(cut.channel).tolist()}
    mixed = partial(read, cut.channel)
    return WaveSource(name or cut.id, cut.sampling_rate, cut.duration, mixed, channels=channels)


class Location(NamedTuple):
    """Where a cut's audio lies. Times are seconds from the start of its recording."""

    file: Path  # the first, if it has several
    recording: str
    recording_seconds: float
    start: float
    end: float
    channel: int | list[int]


def locate(cut: MonoCut | MultiCut) -> Location:
    file = Path(cut.recording.sources[0].source)
    return Location(file, cut.recording_id, cut.recording.duration, cut.start, cut.end, cut.channel)


def read_cuts(manifest: Path) -> dict[str, MonoCut]:
    """The cuts of a Lhotse manifest as they are written, by id."""
    cuts: dict[str, MonoCut] = {}
    for number, line in read_lines(manifest):
        try:
            cut = deserialize_cut(json.loads(line))
            if not isinstance(cut, MonoCut | MultiCut) or cut.sampling_rate is None:
                raise ValueError("it has no recording")
            is_new = cuts.setdefault(cut.id, cut) is cut
        except (ValueError, LookupError, TypeError, AttributeError, AssertionError) as error:
            raise AsrkitError(
                f"{manifest}, line {number}: this is not a Lhotse cut with a recording. "
                "Give a manifest such as OUT/data/dev.cuts.jsonl, which `asrkit run` leaves."
            ) from error
        require(is_new, f'{manifest}, line {number}: a second cut "{cut.id}". Remove one.')
    return cuts


def corpus_recordings(path: Path, allow_commands: bool) -> Iterator[InputRecording]:
    """The utterances of a folder or a manifest, in its order. Unreadable ones come last."""
    # Only the listing tells a stated speaker from a default one.
    listing = read_listing(path, needs_text=False, allow_commands=allow_commands)
    utterances = open_listing(listing)
    cuts = {cut.id: cut for cut in utterances.cuts}
    empty = {name for fault, name, _ in utterances.problems if fault is Fault.EMPTY_AUDIO}
    for entry in listing.entries:
        file = next(iter(entry.files), None)
        if entry.id in cuts:
            # A subfolder may as well be a day's recordings, and a recording a conversation.
            is_guess = entry.speaker is None or listing.form == FOLDER_FORM
            source = cut_source(cuts[entry.id], entry.origin)._replace(
                speaker=entry.speaker or entry.recording,
                is_guess=is_guess,
                version=recording_version(cuts[entry.id].recording),
            )
            yield InputRecording(entry.id, utterances.places[entry.id], source, file)
        elif entry.id in empty and file:
            yield InputRecording(
                entry.id, entry.place or id_place(entry.id), open_source(file), file
            )
    for fault, name, reason in utterances.problems:
        if fault is not Fault.EMPTY_AUDIO:
            yield InputRecording(name, id_place(name), AsrkitError(reason))


class CorpusInput(NamedTuple):
    """The speech that a command names, and how to read it."""

    name: str  # a path, or a table's specifier
    allow_commands: bool = False
    features: str | None = None  # a table to use in place of the corpus's audio
    utt2spk: Path | None = None  # in place of the corpus's own speakers
    needs_text: bool = False
    external: Sequence[str] | None = None  # the tables of external nodes, if the command takes any
    cutter: Cutter = keep_all  # by default every frame is kept, to match another toolkit's


class CorpusReader:
    """The base features of what is given, computed from its audio or read from a table.

    Attributes:
        texts: The transcripts, by id.
        skipped: Grows as the utterances are read.
    """

    def __init__(self, given: CorpusInput, extractor: FeatureExtractor) -> None:
        self._extractor = extractor
        self._cutter = given.cutter
        self._table = find_table(given.name, given.allow_commands, extractor.config.is_external)
        if given.features is not None:
            self._table = Table(given.features, given.allow_commands)
        elif self._table is None and extractor.config.is_external:
            self._table = stored_features(Path(given.name), given.allow_commands)
        self._cuts: dict[str, MonoCut] = {}
        self._node_tables: dict[str, Table] = {}
        if self._table is None:
            extractor.config.require_audio(has_tables=given.external is not None)
            external = given.external or ()
            self._node_tables = node_tables(extractor.config, external, given.allow_commands)
        self._labels = labels = self._read_labels(given)
        if given.utt2spk is not None:
            labels.speakers.update(read_speakers(given.utt2spk))
        # Without transcripts to match, a table itself says which utterances there are.
        self._is_listed = given.needs_text or bool(self._cuts) or self._table is None
        self._is_listed |= isinstance(self._table, StoredFeatures)
        self.texts = labels.texts
        self.skipped = list(labels.skipped)

    def by_id(self) -> Iterator[Item]:
        return self._usable(lambda name: name)

    def by_speaker(self) -> Iterator[SpeakerBatch]:
        """Each speaker's features. A table without speakers gives each utterance as it comes."""
        speakers = self._labels.speakers
        items = self._usable(lambda name: (speakers.get(name, name), name))
        for speaker, group in groupby(items, lambda item: speakers.get(item.key) or item.key):
            ids, values = map(list, zip(*(item[:2] for item in group), strict=True))
            features = to_device(np.concatenate(values), self._extractor.device)
            batch = Batch(features, np.array(list(map(len, values))), np.zeros(len(ids), int))
            yield SpeakerBatch(speaker, ids, batch)

    def _read_labels(self, given: CorpusInput) -> Labels:
        path = Path(given.name)
        if isinstance(self._table, StoredFeatures):
            return self._table.labels(given.needs_text)
        if names_table(given.name):
            require(
                not given.needs_text,
                f"{given.name}: a table has no transcripts. Give a corpus, and this as --features.",
            )
            if (path := Path(parse_specifier(given.name).name)).name == "feats.scp":
                return read_labels(path.parent, needs_text=False)
            return Labels([], {}, {}, [])
        is_kaldi = any(kaldi_file(path, name) for name in ("text", "utt2spk", "feats.scp"))
        if self._table is not None and is_kaldi:
            return read_labels(path, given.needs_text)
        found = read_utterances(
            path, needs_text=given.needs_text, allow_commands=given.allow_commands
        )
        self._cuts = {cut.id: cut for cut in found.cuts}
        said = {name: cut.supervisions[0] for name, cut in self._cuts.items()}
        texts = {name: each.text or "" for name, each in said.items()}
        return Labels(list(said), texts, {n: e.speaker for n, e in said.items()}, found.skipped)

    def _usable(self, order: Callable[[str], Any]) -> Iterator[Item]:
        table = self._table
        columns = self._extractor.width
        ids = self._labels.ids
        if table is None:
            results = self._computed(sorted(ids, key=order))
        elif self._is_listed or self._labels.speakers:
            results = in_order(table, ids if self._is_listed else None, order, columns)
        else:
            results = (checked(found, table, columns) for found in table.read())
        for result in results:
            if isinstance(result, Skipped):
                self._check_is_not_unwarped(result)
                self.skipped.append(result)
            else:
                yield result

    def _check_is_not_unwarped(self, skipped: Skipped) -> None:
        extractor = self._extractor
        require(
            not extractor.warps or f"has {extractor.dimension} columns" not in skipped.reason,
            f"{skipped.reason.partition('. Compute')[0]}: this model has VTLN, and needs a copy "
            "for each warp. Give it audio, or the output of: asrkit features --model MODEL --base",
        )

    def _computed(self, ids: list[str]) -> Iterator[Item | Skipped]:
        with opened(self._extractor.config, self._node_tables, ids) as tables:
            yield from ordered_map(partial(self._from_audio, tables), ids)

    def _from_audio(self, tables: NodeTables, name: str) -> Item | Skipped:
        cut = self._cuts[name]
        source = cut_source(cut)._replace(external=partial(tables.rows, name, cut.duration))
        try:
            features, _ = read_features(source, self._extractor, self._cutter)
        except AsrkitError as error:
            return Skipped(name, str(error))
        if not len(features):
            path = locate(cut).file
            return Skipped(name, f"{path}: too short for one frame. Record it again.")
        return Item(name, to_host(features), self._extractor.config.frame_seconds)
