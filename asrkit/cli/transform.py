"""`asrkit transform`: apply and compose a user's own matrices."""

from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np

from asrkit.cli.tables import conclude, table_source, write_items
from asrkit.errors import AsrkitError, Skipped, blaming, require
from asrkit.io.ark_specifiers import is_specifier, parse_specifier
from asrkit.io.ark_streams import open_input
from asrkit.io.ark_tables import Encoding, Item, Table
from asrkit.io.ark_values import BINARY_MARK, encode_value, read_value
from asrkit.io.outputs import Outputs, source_of
from asrkit.io.text import read_lines
from asrkit.scoring.speakers import read_speakers
from asrkit.transforms.given import composed, transformed


class _Matrices:
    """One matrix for all, or a table of them. Those of speakers are found by --utt2spk."""

    def __init__(self, name: str, options: Namespace) -> None:
        self.name, self.is_table = name, is_specifier(name)
        self._speakers = read_speakers(options.utt2spk) if options.utt2spk else {}
        self.items: dict[str, np.ndarray] = {}
        if not self.is_table:
            self.items[""] = _checked(_read_matrix(name, options.allow_commands), name)
            return
        for item in Table(name, options.allow_commands).read():
            if isinstance(item, Skipped):
                raise AsrkitError(item.reason)
            self.items[item.key] = _checked(item.value, f"{name}, {item.key}")

    def covers(self, key: str) -> bool:
        return not self.is_table or key in self.items or self._speakers.get(key) in self.items

    def __getitem__(self, key: str) -> np.ndarray:
        require(
            self.covers(key),
            f"{self.name} has no matrix for it. For speakers' matrices, give --utt2spk FILE.",
        )
        key = key if key in self.items else self._speakers.get(key, "")
        return self.items[key if self.is_table else ""]


def _read_matrix(name: str, allow_commands: bool) -> np.ndarray:
    """One matrix from a file: in Kaldi's forms, as numpy's .npy, or as a row on each line."""
    with open_input(name, allow_commands) as source:
        if source.peek(2) == BINARY_MARK or not (path := Path(name)).is_file():
            return read_value(source)
    try:
        if path.suffix == ".npy":
            return np.load(path).astype(float)
        lines = (line.strip("[] ") for _, line in read_lines(path) if not line.startswith("#"))
        return np.array([x.split("," if "," in x else None) for x in lines if x], float)
    except (AsrkitError, ValueError, EOFError):
        raise AsrkitError(
            f"{name}: this is not a matrix. Write a row of numbers on each line, or if it is a "
            f"table of matrices, give it as ark:{name}."
        ) from None


def transform_apply(options: Namespace) -> int:
    matrices = _Matrices(options.transform, options)

    def apply(item: Item) -> Item:
        matrix, features = matrices[item.key], _checked(item.value, options.input)
        with blaming(matrices.name):
            features = transformed(matrix, features)
        return item._replace(value=features, htk_kind=None)

    items = Table(options.input, options.allow_commands).read()
    return _write(apply, items, options, options.input, options.transform)


def transform_compose(options: Namespace) -> int:
    outer, inner = (_Matrices(name, options) for name in (options.outer, options.inner))

    def compose(item: Item) -> Item:
        pair = outer[item.key], inner[item.key]
        with blaming(f"{outer.name} after {inner.name}"):
            return Item(item.key, composed(*pair, options.inner_is_affine))

    if outer.is_table or inner.is_table:
        # Where one is by utterance and the other by speaker, the result is by utterance.
        is_by_outer = outer.is_table and (not inner.is_table or any(map(inner.covers, outer.items)))
        items = (Item(*each) for each in (outer if is_by_outer else inner).items.items())
        return _write(compose, items, options, options.outer, options.inner)
    require(not is_specifier(options.output), "two single matrices give one. Name a plain file.")
    path, given = Path(options.output), [Path(options.outer), Path(options.inner)]
    content = encode_value(compose(Item("", np.zeros(0))).value)
    Outputs(path.parent, given, "file").write(path.name, content, source_of("compose", *given))
    return 0


def _checked(value: np.ndarray, name: str) -> np.ndarray:
    require(
        value.ndim == 2 and value.dtype.kind == "f" and np.isfinite(value).all(),
        f"{name}: this is not a matrix of finite numbers. Give one with a row on each line.",
    )
    return value


def _write(
    change: Callable[[Item], Item],
    items: Iterable[Item | Skipped],
    options: Namespace,
    first: str,
    second: str,
) -> int:
    def changed() -> Iterator[Item | Skipped]:
        for item in items:
            try:
                yield item if isinstance(item, Skipped) else change(item)
            except AsrkitError as error:
                yield Skipped(item[0], str(error))

    source = table_source(f"transform {options.action}", first, Path(second))
    target = parse_specifier(options.output, writing=True)._replace(source=source)
    skipped: list[Skipped] = []
    count = write_items(changed(), skipped, target, Encoding(), options.allow_commands)
    return conclude(count, skipped, options.output)
