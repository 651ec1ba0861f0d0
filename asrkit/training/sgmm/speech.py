"""What an SGMM needs to know of the training speech: selected Gaussians, and speakers' vectors."""

import os
import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from asrkit.acoustic.sgmm import SgmmSystem
from asrkit.devices import to_device
from asrkit.features.batch import Batch
from asrkit.io.stored import Format
from asrkit.model.model import Model
from asrkit.ranks.world import collect, is_leader
from asrkit.sgmm.model import Sgmm
from asrkit.sgmm.scores import SgmmScores
from asrkit.training.shards import Shard

_SELECTION_FILE = "selection.u16"  # [frames, selected], in the order of the feature store
_VECTORS, _VECTORS_FILE = Format("asrkit-speaker-vectors", 1), "speakers.safetensors"


@dataclass
class SgmmSpeech:
    folder: Path  # that has the selection
    vectors: np.ndarray  # float32 [speakers, T], of all ranks' speakers

    @classmethod
    def load(cls, folder: Path) -> "SgmmSpeech":
        return cls(folder, _VECTORS.read_arrays(folder / _VECTORS_FILE)[0]["vectors"])

    def save(self, folder: Path) -> None:
        if not is_leader():
            return
        _VECTORS.write_arrays(folder / _VECTORS_FILE, {"vectors": self.vectors})
        try:
            os.link(self.folder / _SELECTION_FILE, folder / _SELECTION_FILE)
        except OSError:
            shutil.copyfile(self.folder / _SELECTION_FILE, folder / _SELECTION_FILE)

    def scores(self, model: Model, shard: Shard) -> SgmmScores:
        sgmm, features = sgmm_of(model), shard.features(model.acoustic.front_end)
        width = sgmm.layout.selected
        path, start = self.folder / _SELECTION_FILE, 2 * width * shard.first_frame
        selection = np.fromfile(path, "<u2", width * len(features), offset=start)
        vectors = to_device(self.vectors[speakers_of(shard)], sgmm.device).clone()
        batch = Batch(features, shard.lengths, shard.speakers)
        return SgmmScores(sgmm, batch, selection.reshape(-1, width), vectors)


def sgmm_of(model: Model) -> Sgmm:
    assert isinstance(model.acoustic, SgmmSystem)
    return model.acoustic.sgmm


def with_sgmm(model: Model, **parts: Any) -> Model:
    """The model with those parts of its `SgmmSystem` changed."""
    assert isinstance(model.acoustic, SgmmSystem)
    return replace(model, acoustic=model.acoustic.changed(**parts))


def speakers_of(shard: Shard) -> slice:
    return slice(shard.first_speaker, shard.first_speaker + len(shard.speaker_names))


def write_selection(of_shards: list[np.ndarray], folder: Path) -> None:
    parts = collect(of_shards)
    if not is_leader():
        list(parts)
        return
    with (folder / _SELECTION_FILE).open("wb") as file:
        for part in parts:
            file.write(part.astype("<u2").tobytes())
