"""The lattices that a command reads, and the place for those that it writes."""

import logging
import math
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TypeVar

from asrkit.cli.main import BAD_INPUT
from asrkit.errors import AsrkitError, require, some_of, successes
from asrkit.io.outputs import Outputs, source_of
from asrkit.lattice.archive import LATTICES_FILE, LatticeArchive, write_lattices
from asrkit.lattice.best_path import Weighting
from asrkit.lattice.header import LatticeHeader, Utterance
from asrkit.lattice.lattice import WordLattice

logger = logging.getLogger(__name__)

Result = TypeVar("Result")


class Failures:
    """Names each bad utterance that is left out, and keeps the exit status that tells of it."""

    def __init__(self) -> None:
        self.status = 0

    def report(self, error: AsrkitError) -> None:
        logger.error("%s", error)
        self.status = BAD_INPUT


class Selection(Failures):
    """An archive as `--utterance`, `--lm-weight` and `--word-penalty` present it."""

    def __init__(self, options: Namespace) -> None:
        super().__init__()
        self.archive = archive = LatticeArchive(options.lattices)
        self.header = replace(archive.header, weighting=_weighting(options, archive.header))
        names = sorted(set(options.utterance or archive.utterances))
        if unknown := [name for name in names if name not in archive.utterances]:
            raise AsrkitError(
                f"{archive.path}: there is no utterance {some_of(unknown)}. "
                f"Choose from {some_of(archive.utterances, 3)}."
            )
        self.utterances = [archive.utterances[name] for name in names]

    def map(
        self, work: Callable[[Utterance, WordLattice], Result], mapper: Callable = map
    ) -> Iterator[Result]:
        """The result for each lattice that has one, in the order of the ids."""
        return successes(
            lambda each: work(each, self.archive[each.id]), self.utterances, self.report, mapper
        )

    def print(self, describe: Callable[[Utterance, WordLattice], str]) -> int:
        for text in self.map(describe):
            print(text, end="")
        return self.status


def _weighting(options: Namespace, header: LatticeHeader) -> Weighting:
    given = {name: getattr(options, name, None) for name in Weighting._fields}
    weight, penalty = weighting = header.weighting._replace(
        **{name: value for name, value in given.items() if value is not None}
    )
    is_usable = given["lm_weight"] is None or 0.01 <= weight <= 1e6
    require(is_usable, f"--lm-weight is {weight:g}, but must be from 0.01 to 1000000.")
    is_usable = math.isfinite(penalty) and abs(penalty) <= 1e6
    require(is_usable, f"--word-penalty is {penalty:g}, but must be from -1000000 to 1000000.")
    return weighting


class NewArchive:
    """The file that `--out` names. Make this before any work, since it may be refused."""

    def __init__(self, options: Namespace, inputs: Sequence[Path]) -> None:
        out = options.out
        is_file = out.suffix == ".safetensors" and not out.is_dir()
        self._path = out if is_file else out / LATTICES_FILE
        self._source = source_of(f"lattice {options.action}", *inputs)
        self._out = Outputs(self._path.parent, inputs)
        self._out.check({self._path.name: self._source})

    def save(
        self, header: LatticeHeader, items: Iterator[tuple[Utterance, WordLattice | bytes]]
    ) -> None:
        if (first := next(items, None)) is None:
            raise AsrkitError(
                f"{self._path}: not written, as there is no lattice for it. Check the input."
            )
        with self._out.placing(self._path.name, self._source) as path:
            write_lattices(path, header, chain([first], items))
        logger.info("wrote %s", self._path)
