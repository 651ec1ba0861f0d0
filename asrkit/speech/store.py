"""A set's base features on disk, served in batches of whole speakers."""

import json
from collections.abc import Iterable
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from lhotse import SupervisionSegment

from asrkit.devices import batch_frames, to_device
from asrkit.features.batch import Batch
from asrkit.features.extractor import FeatureExtractor
from asrkit.io.stored import Format
from asrkit.kernels.ragged import offsets_of
from asrkit.ranks.world import all_sum, own_runs

_INDEX, _INDEX_FILE = Format("asrkit-features", 1), "index.safetensors"
_VALUES_FILE, _SUPERVISIONS_FILE = "values.f32", "supervisions.jsonl"
REMOVED = "removed"  # a supervision's custom field for `Audible.gaps`
# A speaker's fMLLR statistics take as much memory as this many frames, however little they said.
_SPEAKER_FRAMES = 2000


class FeatureStore:
    """One array of frames, and a Lhotse supervision for each utterance in it.

    Utterances are sorted by speaker. Only their `lengths` and `speakers` are kept in memory.
    """

    def __init__(self, folder: Path) -> None:
        arrays, fields = _INDEX.read_arrays(folder / _INDEX_FILE)
        self.lengths, self.speakers = arrays["lengths"], arrays["speakers"]
        self.speaker_names: list[str] = fields["speakers"]
        self.offsets = offsets_of(self.lengths)
        self._folder = folder
        self._dimension = fields["dimension"]

    def partition(self, frames: int) -> list[slice]:
        """This rank's utterances, in runs of whole speakers with that many frames if they can."""
        sizes = np.maximum(np.bincount(self.speakers, self.lengths), _SPEAKER_FRAMES)
        firsts = offsets_of(np.bincount(self.speakers)).tolist()
        return [slice(firsts[run.start], firsts[run.stop]) for run in own_runs(sizes, frames)]

    def batches(self, device: torch.device) -> list[slice]:
        """The `partition` for searching. All ranks must cut alike, so the smallest card decides."""
        return self.partition(min(all_sum([batch_frames(device)])))

    def supervisions(self, runs: list[slice]) -> list[SupervisionSegment]:
        """The supervisions of the utterances of a `partition`."""
        with (self._folder / _SUPERVISIONS_FILE).open("rb") as file:
            lines = islice(file, runs[0].start, runs[-1].stop) if runs else []
            return [SupervisionSegment.from_dict(json.loads(line)) for line in lines]

    def speakers_of(self, utterances: slice) -> list[str]:
        speakers = self.speakers[utterances]
        return self.speaker_names[speakers[0] : speakers[-1] + 1]

    def batch(self, utterances: slice, device: torch.device) -> Batch:
        """Their features. The file is mapped only for the moment, so it leaves no memory used."""
        first, last = self.offsets[[utterances.start, utterances.stop]].tolist()
        offset = 4 * self._dimension * first
        shape = last - first, self._dimension
        values = np.array(np.memmap(self._folder / _VALUES_FILE, "<f4", "r", offset, shape))
        speakers = self.speakers[utterances]
        return Batch(to_device(values, device), self.lengths[utterances], speakers - speakers[0])


def write_store(
    folder: Path,
    utterances: Iterable[tuple[SupervisionSegment, np.ndarray]],
    extractor: FeatureExtractor,
) -> None:
    """Store utterances that are sorted by speaker, with their features [frames, dim]."""
    lengths, speakers = [], []
    numbers: dict[str, int] = {}
    with (
        (folder / _VALUES_FILE).open("wb") as values,
        (folder / _SUPERVISIONS_FILE).open("w", encoding="ascii") as manifest,
    ):
        for supervision, features in utterances:
            values.write(features.astype("<f4", copy=False).data)
            print(json.dumps(supervision.to_dict()), file=manifest)
            lengths.append(len(features))
            speakers.append(numbers.setdefault(supervision.speaker, len(numbers)))
    arrays = {"lengths": np.array(lengths, int), "speakers": np.array(speakers, int)}
    fields = {"config": extractor.config.stored(), "dimension": extractor.width}
    _INDEX.write_arrays(folder / _INDEX_FILE, arrays, {**fields, "speakers": list(numbers)})
