"""Values by utterance id, whether an archive, an scp file or HTK files hold them."""

import os
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asrkit.errors import AsrkitError, Skipped, require
from asrkit.io.ark import ScriptEntry, check_key, read_ark, read_script, writing_ark
from asrkit.io.ark_specifiers import Specifier, is_specifier, parse_specifier
from asrkit.io.ark_streams import NOT_RUN, is_file_name, open_output
from asrkit.io.ark_values import encode_value
from asrkit.io.htk import (
    CHECKSUM,
    COMPRESSED,
    USER,
    HtkEntry,
    HtkFile,
    encode_htk,
    file_name,
    list_htk,
)


class Item(NamedTuple):
    key: str
    value: np.ndarray
    frame_seconds: float | None = None  # which only HTK files state
    htk_kind: int | None = None


@dataclass(frozen=True)
class Table:
    specifier: str
    allow_commands: bool = False

    def __post_init__(self) -> None:
        parse_specifier(self.specifier)

    def read(self, wanted: Container[str] | None = None) -> Iterator[Item | Skipped]:
        """In the table's order. A damaged archive raises, since nothing says where it goes on."""
        seen = set()
        for key, load in self._loaders():
            if wanted is not None and key not in wanted:
                continue
            try:
                require(key not in seen, f'{self.specifier}: the id "{key}" is repeated. Keep one.')
                seen.add(key)
                item: Item | Skipped = load()
            except AsrkitError as error:
                item = Skipped(key, str(error))
            yield item

    def files(self) -> list[Path]:
        """All that it is read from."""
        kind, name, *_ = parse_specifier(self.specifier)
        entries: list[HtkEntry] | list[ScriptEntry] = []
        if kind != "ark":
            entries = list_htk(name) if kind == "htk" else list(read_script(name))
        paths = [Path(name), *(entry.path for entry in entries)]
        return list(
            dict.fromkeys(path for path in paths if path and _plain_or_gzipped(path) == path)
        )

    def _loaders(self) -> Iterator[tuple[str, Callable[[], Item]]]:
        kind, name, *_ = parse_specifier(self.specifier)
        if kind == "ark":
            for key, value in read_ark(name, self.allow_commands):
                yield key, partial(Item, key, value)
        elif kind == "htk":
            yield from ((entry.key, partial(self._from_htk, entry)) for entry in list_htk(name))
        else:
            for entry in read_script(name, self.allow_commands):
                require(
                    self.allow_commands or not entry.name.endswith("|"),
                    f"{entry.place}: this {NOT_RUN}",
                )
                yield entry.key, partial(self._from_script, entry)

    def _from_htk(self, entry: HtkEntry) -> Item:
        return Item(entry.key, *entry.read(self.allow_commands))

    def _from_script(self, entry: ScriptEntry) -> Item:
        return Item(entry.key, entry.read(self.allow_commands))


def names_table(name: str) -> bool:
    """As opposed to audio or a corpus."""
    return is_specifier(name) and Path(name).name not in ("wav.scp", "wav.scp.gz")


def own_features(folder: Path, allow_commands: bool) -> Table | None:
    """Those of a Kaldi data directory."""
    path = _plain_or_gzipped(folder / "feats.scp")
    return None if path is None else Table(f"scp:{path.absolute()}", allow_commands)


def find_table(name: str, allow_commands: bool, prefers_features: bool = False) -> Table | None:
    """What a command's input stands for. None if that is audio."""
    if names_table(name):
        return Table(name, allow_commands)
    if prefers_features or not _plain_or_gzipped(Path(name, "wav.scp")):
        return own_features(Path(name), allow_commands)
    return None


def _plain_or_gzipped(path: Path) -> Path | None:
    """`Path.is_file` would raise on a name that is too long."""
    return next(filter(os.path.isfile, (path, Path(f"{path}.gz"))), None)


class Encoding(NamedTuple):
    compression: str | None = None  # a form of Kaldi's, or "auto", which for HTK is _C_K
    htk_kind: int | None = None  # by default an item's own, or else USER
    frame_seconds: float | None = None  # likewise, or else 10 ms


Write = Callable[[Item], None]


@contextmanager
def writing_table(
    target: Specifier, encoding: Encoding, allow_commands: bool = False
) -> Iterator[Write]:
    """Yields a function that writes an item, or raises `AsrkitError` and writes none of it."""
    if target.kind == "ark":
        with writing_ark(target, allow_commands) as archive:
            yield lambda item: archive.write(
                item.key, encode_value(item.value, target.text, encoding.compression)
            )
    elif is_file_name(target.name):
        yield partial(_write_in_folder, Path(target.name), encoding)
    else:
        with open_output(target.name, allow_commands) as pipe:
            written: list[int] = []

            def write(item: Item) -> None:
                require(not written, "a pipe takes one HTK file. Write several to htk:FOLDER.")
                written.append(pipe.write(_as_htk(item, encoding)))

            yield write


def _write_in_folder(folder: Path, encoding: Encoding, item: Item) -> None:
    check_key(item.key)
    path = folder / file_name(item.key)
    require(len(os.fsencode(path.name)) < 256, "its id is too long for a file's name. Shorten it.")
    require(not path.exists(), "another id differs from it only in case. Rename one.")
    path.write_bytes(_as_htk(item, encoding))


def _as_htk(item: Item, encoding: Encoding) -> bytes:
    packing = COMPRESSED | CHECKSUM
    kind = encoding.htk_kind or (item.htk_kind or USER) & ~packing
    seconds = encoding.frame_seconds or item.frame_seconds or 0.01
    return encode_htk(
        HtkFile(item.value, seconds, kind | packing if encoding.compression else kind)
    )
