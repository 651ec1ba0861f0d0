"""The training set's alignment, warps and speaker transforms on disk.

They are plain arrays in the order of the feature store, whatever the number of ranks. The leader
writes them a shard at a time, and each rank reads only its own part.
"""

import os
import shutil
import zlib
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch

from asrkit.acoustic.adaptation.scores import Normalization
from asrkit.devices import to_device, to_host
from asrkit.io.stored import Fields, Format
from asrkit.ranks.world import collect, is_leader
from asrkit.training.shards import Shard

_INDEX, _INDEX_FILE = Format("asrkit-findings", 2), "index.json"
_ALIGNMENT_FILE, _WARPS_FILE, _TRANSFORMS_FILE = "alignment.i32", "warps.f64", "transforms.f32"
_TYPES = {_ALIGNMENT_FILE: "<i4", _WARPS_FILE: "<f8", _TRANSFORMS_FILE: "<f4"}


def write_findings(shards: list[Shard], folder: Path) -> None:
    parts = collect(map(_arrays, shards))
    if not is_leader():
        list(parts)
        return
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    with ExitStack() as stack:
        files = {name: stack.enter_context((folder / name).open("wb")) for name in _TYPES}
        for arrays in parts:
            for name, values in arrays.items():
                files[name].write(values.astype(_TYPES[name]).tobytes())
        for file in files.values():
            file.flush()
            os.fsync(file.fileno())
    found = shards[0].normalization
    shape = None if found.transforms is None else list(found.transforms.shape[1:])
    index: Fields = {"is_warped": found.warps is not None, "shape": shape, "by": found.by}
    index |= {"is_projecting": found.is_projecting, "checksum": _checksum(folder)}
    _INDEX.write_json(folder / _INDEX_FILE, index)


def findings_are_sound(folder: Path) -> bool:
    try:
        return _INDEX.read_json(folder / _INDEX_FILE)["checksum"] == _checksum(folder)
    except FileNotFoundError:
        return False


def read_findings(shards: list[Shard], folder: Path, device: torch.device) -> None:
    index = _INDEX.read_json(folder / _INDEX_FILE)

    def read(name: str, first: int, count: int) -> np.ndarray:
        kind = np.dtype(_TYPES[name])
        return np.fromfile(folder / name, kind, count, offset=kind.itemsize * first)

    for shard in shards:
        shard.alignment = read(_ALIGNMENT_FILE, shard.first_frame, len(shard.alignment))
        utterances = first, count = shard.first_utterance, len(shard.names)
        warps, transforms = read(_WARPS_FILE, *utterances) if index["is_warped"] else None, None
        if index["shape"] is not None:
            if index["by"] == "speaker":
                first, count = shard.first_speaker, len(shard.speaker_names)
            size = int(np.prod(index["shape"]))
            values = read(_TRANSFORMS_FILE, size * first, size * count)
            # The copy is aligned as a fresh estimate is, so that products round the same way.
            transforms = to_device(values, device).view(count, *index["shape"]).clone()
        shard.normalization = Normalization(warps, transforms, index["by"], index["is_projecting"])


def _arrays(shard: Shard) -> dict[str, np.ndarray]:
    found, arrays = shard.normalization, {_ALIGNMENT_FILE: shard.alignment}
    if found.warps is not None:
        arrays[_WARPS_FILE] = found.warps
    if found.transforms is not None:
        arrays[_TRANSFORMS_FILE] = to_host(found.transforms)
    return arrays


def _checksum(folder: Path) -> int:
    checksum = 0
    for name in _TYPES:
        with (folder / name).open("rb") as file:
            while block := file.read(1 << 20):
                checksum = zlib.crc32(block, checksum)
    return checksum
