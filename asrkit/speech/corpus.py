"""The base features of whatever a command is given: audio, any corpus, or a table of features."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from lhotse import MonoCut, MultiCut

from asrkit.data.corpus import load_waveform
from asrkit.data.feature_directory import Labels, read_labels
from asrkit.data.forms import read_utterances
from asrkit.data.forms.kaldi import kaldi_file
from asrkit.devices import to_device, to_host
from asrkit.errors import AsrkitError, Skipped, require
from asrkit.features.batch import Batch
from asrkit.features.external import checked, in_order
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.network.tables import NodeTables, node_tables, opened
from asrkit.io.ark_specifiers import parse_specifier
from asrkit.io.ark_tables import Item, Table, find_table, names_table
from asrkit.kernels.parallel import ordered_map
from asrkit.scoring.speakers import read_speakers
from asrkit.speech.reader import Cutter, extract, keep_all, read_clip
from asrkit.speech.sources import Source


def cut_source(cut: MonoCut | MultiCut, name: str = "") -> Source:
    """The audio of a cut. Messages call it `name`, or else by its id."""

    def read(
        channel: int | list[int], rate: int, offset: float, seconds: float | None
    ) -> np.ndarray:
        duration = cut.duration - offset if seconds is None else seconds
        part = replace(cut, start=cut.start + offset, duration=duration, channel=channel)
        return load_waveform(part, rate)

    channels = {number: partial(read, number) for number in np.ravel(cut.channel).tolist()}
    mixed = partial(read, cut.channel)
    return Source(name or cut.id, cut.sampling_rate, cut.duration, mixed, channels=channels)


class Given(NamedTuple):
    """The speech that a command names, and how to read it."""

    name: str  # a path, or a table's specifier
    allow_commands: bool = False
    features: str | None = None  # a table to use in place of the corpus's audio
    utt2spk: Path | None = None  # in place of the corpus's own speakers
    needs_text: bool = False
    external: Sequence[str] | None = None  # the tables of external nodes, if the command takes any
    cut: Cutter = keep_all  # by default every frame is kept, to match another toolkit's


class Speaker(NamedTuple):
    """All that one speaker said, by id."""

    name: str
    ids: list[str]
    batch: Batch


class CorpusReader:
    """The base features of what is given, computed from its audio or read from a table.

    Attributes:
        texts: The transcripts, by id.
        skipped: Grows as the utterances are read.
    """

    def __init__(self, given: Given, extractor: FeatureExtractor) -> None:
        self._extractor, self._cut = extractor, given.cut
        self._table = find_table(given.name, given.allow_commands, extractor.config.is_external)
        if given.features is not None:
            self._table = Table(given.features, given.allow_commands)
        self._cuts: dict[str, MonoCut] = {}
        self._node_tables: dict[str, Table] = {}
        if self._table is None:
            extractor.config.require_audio(has_tables=given.external is not None)
            tables = given.external or (), given.allow_commands
            self._node_tables = node_tables(extractor.config, *tables)
        self._labels = labels = self._read_labels(given)
        if given.utt2spk is not None:
            labels.speakers.update(read_speakers(given.utt2spk))
        # Without transcripts to match, a table itself says which utterances there are.
        self._is_listed = given.needs_text or bool(self._cuts) or self._table is None
        self.texts, self.skipped = labels.texts, list(labels.skipped)

    def by_id(self) -> Iterator[Item]:
        return self._usable(lambda name: name)

    def by_speaker(self) -> Iterator[Speaker]:
        """Of a table with no speakers, each utterance as it comes."""
        speakers = self._labels.speakers
        items = self._usable(lambda name: (speakers.get(name, name), name))
        for speaker, group in groupby(items, lambda item: speakers.get(item.key) or item.key):
            ids, values = map(list, zip(*(item[:2] for item in group), strict=True))
            features = to_device(np.concatenate(values), self._extractor.device)
            batch = Batch(features, np.array(list(map(len, values))), np.zeros(len(ids), int))
            yield Speaker(speaker, ids, batch)

    def _read_labels(self, given: Given) -> Labels:
        path = Path(given.name)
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
        table, columns, ids = self._table, self._extractor.width, self._labels.ids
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
        cut, extractor = self._cuts[name], self._extractor
        source = cut_source(cut)._replace(external=partial(tables.rows, name, cut.duration))
        try:
            [features] = extract([read_clip(source, extractor, self._cut)], extractor)
        except AsrkitError as error:
            return Skipped(name, str(error))
        if not len(features):
            path = cut.recording.sources[0].source
            return Skipped(name, f"{path}: too short for one frame. Record it again.")
        return Item(name, to_host(features), extractor.config.frame_seconds)
