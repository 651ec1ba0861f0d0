"""The training set's alignment and speaker transforms on disk.

They are plain arrays in the order of the feature store, whatever the number of ranks. The leader
writes them a shard at a time, and each rank reads only its own part.
"""

import os
import shutil
import zlib
from pathlib import Path

import numpy as np
import torch

from asrkit.devices import to_device, to_host
from asrkit.io.stored import Format
from asrkit.ranks.world import collect, is_leader
from asrkit.stages.gmm.shard import Shard

_INDEX, _INDEX_FILE = Format("asrkit-findings", 1), "index.json"
_ALIGNMENT_FILE, _TRANSFORMS_FILE = "alignment.i32", "transforms.f32"


def write_findings(shards: list[Shard], folder: Path) -> None:
    parts = collect(
        (s.alignment, None if s.transforms is None else to_host(s.transforms)) for s in shards
    )
    if not is_leader():
        list(parts)
        return
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    dimension = None
    with (
        (folder / _ALIGNMENT_FILE).open("wb") as ids,
        (folder / _TRANSFORMS_FILE).open("wb") as matrices,
    ):
        for alignment, transforms in parts:
            ids.write(alignment.astype("<i4").tobytes())
            if transforms is not None:
                matrices.write(transforms.astype("<f4").tobytes())
                dimension = transforms.shape[1]
        for file in ids, matrices:
            file.flush()
            os.fsync(file.fileno())
    _INDEX.write_json(folder / _INDEX_FILE, {"dimension": dimension, "checksum": _checksum(folder)})


def findings_are_sound(folder: Path) -> bool:
    try:
        return _INDEX.read_json(folder / _INDEX_FILE)["checksum"] == _checksum(folder)
    except FileNotFoundError:
        return False


def read_findings(shards: list[Shard], folder: Path, device: torch.device) -> None:
    dimension = _INDEX.read_json(folder / _INDEX_FILE)["dimension"]
    for shard in shards:
        count, offset = len(shard.alignment), 4 * shard.first_frame
        shard.alignment = np.fromfile(folder / _ALIGNMENT_FILE, "<i4", count, offset=offset)
        if dimension is not None:
            size = dimension * (dimension + 1)
            count, offset = size * len(shard.speaker_names), 4 * size * shard.first_speaker
            values = np.fromfile(folder / _TRANSFORMS_FILE, "<f4", count, offset=offset)
            # The copy is aligned as a fresh estimate is, so that products round the same way.
            shard.transforms = to_device(values, device).view(-1, dimension, dimension + 1).clone()


def _checksum(folder: Path) -> int:
    checksum = 0
    for name in _ALIGNMENT_FILE, _TRANSFORMS_FILE:
        with (folder / name).open("rb") as file:
            while block := file.read(1 << 20):
                checksum = zlib.crc32(block, checksum)
    return checksum
