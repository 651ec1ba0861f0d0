"""The actions of `asrkit lattice` that write lattices: prune, union, to-slf and from-slf."""

import logging
import re
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from asrkit.cli.lattice.selection import Failures, NewArchive, Selection
from asrkit.errors import require, some_of, successes
from asrkit.io.file_names import escaped, numbered, with_suffix
from asrkit.io.outputs import Outputs, source_of
from asrkit.lattice.archive import LatticeArchive
from asrkit.lattice.common_header import CommonHeader
from asrkit.lattice.header import Utterance
from asrkit.lattice.pruning import prune
from asrkit.lattice.slf import read_slf
from asrkit.lattice.slf_writer import format_slf
from asrkit.lattice.union import Systems
from asrkit.lattice.word_lattice import WordLattice

logger = logging.getLogger(__name__)
_SLF_NAME = re.compile(r"[^.].*\.(slf|lat|htk)(\.gz|\.bz2|\.xz)?", re.IGNORECASE)


def lattice_prune(options: Namespace) -> int:
    require(options.beam >= 0, f"--beam is {options.beam:g}, but must be 0 or more.")
    selection = Selection(options)
    out = NewArchive(options, [selection.archive.path])

    def work(utterance: Utterance, lattice: WordLattice) -> tuple[Utterance, WordLattice]:
        return utterance, prune(lattice, selection.header.weighting, options.beam)

    out.save(selection.header, selection.map(work))
    return selection.status


def lattice_union(options: Namespace) -> int:
    count = len(options.systems)
    weights = options.weights or [1.0] * count
    require(count > 1, "a union needs the lattices of two systems or more. Name another.")
    require(
        len(weights) == count and all(1e-30 < weight < 1e30 for weight in weights),
        f"--weights needs {count} numbers above 0, one for each system.",
    )
    archives = list(map(LatticeArchive, options.systems))
    out = NewArchive(options, [archive.path for archive in archives])
    systems, failures = Systems(archives, weights), Failures()
    _check_overlap(archives, systems.names)

    def work(name: str) -> tuple[Utterance, WordLattice]:
        return systems.utterance(name), systems.union(name)

    out.save(systems.header, successes(work, systems.names, failures.report))
    return failures.status


def _check_overlap(archives: list[LatticeArchive], names: list[str]) -> None:
    require(
        len(names) < sum(map(len, archives)),
        f"{some_of(str(archive.path) for archive in archives)} share no utterance. "
        "Give several systems' lattices of the same set.",
    )
    for archive in archives:
        if missing := [name for name in names if name not in archive.utterances]:
            logger.warning(
                "%s lacks %d of the utterances, which get only the other systems' paths: %s",
                archive.path,
                len(missing),
                some_of(missing),
            )


def lattice_to_slf(options: Namespace) -> int:
    selection = Selection(options)
    ids = [each.id for each in selection.utterances]
    places = numbered(map(escaped, ids), ignore_case=True)
    names = {name: with_suffix(place, ".slf") for name, place in zip(ids, places, strict=True)}
    out, source = Outputs(options.out), source_of("lattice to-slf", selection.archive.path)
    out.check(dict.fromkeys(names.values(), source))

    def write(utterance: Utterance, lattice: WordLattice) -> None:
        out.write(names[utterance.id], format_slf(selection.header, utterance, lattice), source)

    logger.info("wrote %d files in %s", len(list(selection.map(write))), options.out)
    return selection.status


def lattice_from_slf(options: Namespace) -> int:
    out, failures = NewArchive(options, options.files), Failures()
    paths = list(dict.fromkeys(path for given in options.files for path in _slf_files(given)))
    found = dict(successes(lambda path: (path, read_slf(path)), paths, failures.report))
    if not found:
        return failures.status
    common = CommonHeader([each.header for each in found.values()])
    counts = Counter(each.utterance.id for each in found.values())

    def converted() -> Iterator[tuple[Utterance, WordLattice]]:
        for index, (path, (_, utterance, lattice)) in enumerate(found.items()):
            name = utterance.id if counts[utterance.id] == 1 else "_".join(str(path).split())
            yield Utterance(name, name), common.convert(index, lattice)

    if repeated := [name for name, count in counts.items() if count > 1]:
        logger.warning("several files are of %s, so their paths are the ids", some_of(repeated))
    out.save(common.header, converted())
    return failures.status


def _slf_files(given: Path) -> list[Path]:
    if not given.is_dir():
        return [given]
    paths = sorted(path for path in given.rglob("*") if _SLF_NAME.fullmatch(path.name))
    require(paths, f"{given}: it has no file that ends in .slf or .lat. Name the files themselves.")
    return paths
