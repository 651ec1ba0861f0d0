"""The step that computes a set's base features once, and the store that serves them in batches."""

from dataclasses import asdict
from itertools import chain
from pathlib import Path

import numpy as np
import torch
from lhotse import CutSet, MonoCut, SupervisionSegment, SupervisionSet

from asrkit.data.corpus import load_waveform
from asrkit.devices import to_device, to_host
from asrkit.errors import AsrkitError, Skipped
from asrkit.features.batch import Batch
from asrkit.features.config import FeatureConfig
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.resampling import reading_rate, to_model
from asrkit.io.stored import Format
from asrkit.parallel import ordered_map
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.pipeline.progress import track
from asrkit.ragged import group_rows, offsets_of
from asrkit.recognizer.digital_silence import cut_digital_silence
from asrkit.stages.corpus import ImportedCorpus
from asrkit.stages.skipped import SKIPPED_FILE, save_skipped

_VERSION = 2
_INDEX = Format("asrkit-features", 1)
_INDEX_FILE, _VALUES_FILE, _SUPERVISIONS_FILE = (
    "index.safetensors",
    "values.f32",
    "supervisions.jsonl",
)
_TASK_SECONDS = 60
# A speaker's fMLLR statistics take as much memory as this many frames, however little they said.
_SPEAKER_FRAMES = 2000


class FeatureStore:
    """One memory-mapped array of frames, and a Lhotse supervision for each utterance in it.

    Utterances are sorted by speaker. `speakers` has an index into `speaker_names` for each. Long
    stretches of digital silence have no frames.
    """

    def __init__(self, folder: Path) -> None:
        arrays, fields = _INDEX.read_arrays(folder / _INDEX_FILE)
        self.config, self.lengths = FeatureConfig(**fields["config"]), arrays["lengths"]
        self.supervisions: list[SupervisionSegment] = list(
            SupervisionSet.from_jsonl(folder / _SUPERVISIONS_FILE)
        )
        names = [supervision.speaker for supervision in self.supervisions]
        self.speaker_names, self.speakers = np.unique(names, return_inverse=True)
        self._offsets = offsets_of(self.lengths)
        shape = int(self._offsets[-1]), fields["dimension"]
        self._values = np.memmap(folder / _VALUES_FILE, "<f4", "r", shape=shape)

    def partition(self, frames: int) -> list[slice]:
        """Runs of utterances that hold whole speakers, and that many frames if they can."""
        sizes = np.maximum(np.bincount(self.speakers, self.lengths), _SPEAKER_FRAMES)
        firsts = offsets_of(np.bincount(self.speakers)).tolist()
        return [slice(firsts[run.start], firsts[run.stop]) for run in group_rows(sizes, frames)]

    def speakers_of(self, utterances: slice) -> list[str]:
        return self.speaker_names[np.unique(self.speakers[utterances])].tolist()

    def batch(self, utterances: slice, device: torch.device) -> Batch:
        values = self._values[self._offsets[utterances.start] : self._offsets[utterances.stop]]
        speakers = self.speakers[utterances]
        features = to_device(np.array(values), device)
        return Batch(features, self.lengths[utterances], speakers - speakers[0])


def count_utterances(features: Artifact) -> int:
    return len(_INDEX.read_arrays(features.folder / _INDEX_FILE)[0]["lengths"])


def extract_features(
    cache: Cache, corpus: ImportedCorpus, name: str, config: FeatureConfig, device: torch.device
) -> Artifact:
    def work(workspace: Workspace) -> None:
        cuts = CutSet.from_jsonl(corpus.cuts(name))
        ordered = sorted(cuts, key=lambda cut: (cut.supervisions[0].speaker, cut.id))
        _write_store(ordered, FeatureExtractor(config).to(device), workspace)

    manifest = cache.digests.of_files([corpus.cuts(name)])
    inputs = {"cuts": manifest, "audio": corpus.contents, **asdict(config)}
    return cache.step(f"features {name}", _VERSION, inputs, work)


def _write_store(cuts: list[MonoCut], extractor: FeatureExtractor, workspace: Workspace) -> None:
    tasks = group_rows(np.array([round(100 * cut.duration) for cut in cuts]), 100 * _TASK_SECONDS)
    results = chain.from_iterable(ordered_map(lambda task: _extract(cuts[task], extractor), tasks))
    supervisions, lengths, skipped = [], [], []
    with (workspace.folder / _VALUES_FILE).open("wb") as file:
        for result, cut in zip(track(results, workspace.name, len(cuts)), cuts, strict=True):
            if isinstance(result, str):
                skipped.append(Skipped(cut.id, result))
                continue
            file.write(result.astype("<f4", copy=False).data)
            supervisions.append(cut.supervisions[0])
            lengths.append(len(result))
    SupervisionSet.from_segments(supervisions).to_file(workspace.folder / _SUPERVISIONS_FILE)
    fields = {"config": asdict(extractor.config), "dimension": extractor.dimension}
    _INDEX.write_arrays(workspace.folder / _INDEX_FILE, {"lengths": np.array(lengths, int)}, fields)
    save_skipped(skipped, workspace.folder / SKIPPED_FILE)


def _extract(cuts: list[MonoCut], extractor: FeatureExtractor) -> list[np.ndarray | str]:
    """Each cut's features, or the reason that it has none."""
    loaded = [_load(cut, extractor) for cut in cuts]
    features, lengths = extractor([each for each in loaded if not isinstance(each, str)])
    parts = iter(np.split(to_host(features), np.cumsum(lengths)))
    return [waveform if isinstance(waveform, str) else next(parts) for waveform in loaded]


def _load(cut: MonoCut, extractor: FeatureExtractor) -> torch.Tensor | str:
    target = extractor.config.sample_rate, extractor.window.device
    rate = reading_rate(cut.sampling_rate, *target)
    try:
        audible = cut_digital_silence(load_waveform(cut, rate), rate)
    except AsrkitError as error:
        return str(error)
    waveform = to_model(audible.samples, rate, *target)
    if extractor.num_frames(len(waveform)) == 0:
        cause = "it holds only digital silence" if len(audible.cuts) else "too short for one frame"
        return f"{cut.recording.sources[0].source}: {cause}. Record it again."
    return waveform
