"""The training set's alignment, warps and speaker transforms on disk.

They are plain arrays in the order of the feature store, whatever the number of ranks. The leader
writes them a shard at a time, and each rank reads only its own part.
"""

import os
import shutil
import zlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from asrkit.acoustic.adaptation.scores import Normalization
from asrkit.devices import to_device, to_host
from asrkit.io.stored import Fields, Format
from asrkit.ranks.world import collect, is_leader
from asrkit.training.shards import Shard

_INDEX, _INDEX_FILE = Format("asrkit-findings", 2), "index.json"
_ALIGNMENT_FILE, _WARPS_FILE, _TRANSFORMS_FILE = "alignment.i32", "warps.f64", "transforms.f32"
_TYPES = {_ALIGNMENT_FILE: "<i4", _WARPS_FILE: "<f8", _TRANSFORMS_FILE: "<f4"}


def write_from_ranks(path: Path, dtype: str, *groups: Iterable[np.ndarray]) -> None:
    """Have the leader write all ranks' arrays end to end: group by group, each in rank order."""
    parts = (part for group in groups for part in collect(each.astype(dtype) for each in group))
    if not is_leader():
        list(parts)
        return
    with path.open("wb") as file:
        file.writelines(part.tobytes() for part in parts)


def write_alignments(shards: list[Shard], folder: Path) -> None:
    if is_leader():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
    found = [shard.normalization for shard in shards]
    contents: dict[str, Iterable[np.ndarray]] = {
        _ALIGNMENT_FILE: (shard.alignment for shard in shards),
        _WARPS_FILE: (each.warps for each in found if each.warps is not None),
        _TRANSFORMS_FILE: (to_host(x.transforms) for x in found if x.transforms is not None),
    }
    for name, arrays in contents.items():
        write_from_ranks(folder / name, _TYPES[name], arrays)
        if is_leader():
            with (folder / name).open("ab") as file:
                os.fsync(file.fileno())
    if is_leader():
        first = found[0]
        shape = None if first.transforms is None else list(first.transforms.shape[1:])
        index: Fields = {"is_warped": first.warps is not None, "shape": shape, "by": first.by}
        index |= {"is_projecting": first.is_projecting, "checksum": _checksum(folder)}
        _INDEX.write_json(folder / _INDEX_FILE, index)


def alignments_are_sound(folder: Path) -> bool:
    try:
        return _INDEX.read_json(folder / _INDEX_FILE)["checksum"] == _checksum(folder)
    except FileNotFoundError:
        return False


def read_alignments(shards: list[Shard], folder: Path) -> None:
    index = _INDEX.read_json(folder / _INDEX_FILE)

    def read(name: str, rows: slice, width: int = 1) -> np.ndarray:
        dtype, count = np.dtype(_TYPES[name]), width * (rows.stop - rows.start)
        return np.fromfile(folder / name, dtype, count, offset=dtype.itemsize * width * rows.start)

    for shard in shards:
        frames = slice(shard.first_frame, shard.first_frame + len(shard.alignment))
        shard.alignment = read(_ALIGNMENT_FILE, frames)
        warps = read(_WARPS_FILE, shard.utterance_range) if index["is_warped"] else None
        transforms = None
        if index["shape"] is not None:
            rows = shard.speaker_range if index["by"] == "speaker" else shard.utterance_range
            values = read(_TRANSFORMS_FILE, rows, int(np.prod(index["shape"])))
            # The copy is aligned as a fresh estimate is, so that products round the same way.
            transforms = to_device(values, shard.device).view(-1, *index["shape"]).clone()
        shard.normalization = Normalization(warps, transforms, index["by"], index["is_projecting"])


def _checksum(folder: Path) -> int:
    checksum = 0
    for name in _TYPES:
        with (folder / name).open("rb") as file:
            while block := file.read(1 << 20):
                checksum = zlib.crc32(block, checksum)
    return checksum
