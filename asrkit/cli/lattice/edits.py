"""`asrkit lattice prune` and `union`."""

import logging
from argparse import Namespace

from asrkit.cli.lattice.selection import Failures, Selection, new_archive, save
from asrkit.errors import require, some_of
from asrkit.lattice import pruning
from asrkit.lattice.archive import LatticeArchive
from asrkit.lattice.common_header import CommonHeader
from asrkit.lattice.header import Utterance
from asrkit.lattice.union import union as join_lattices
from asrkit.lattice.word_lattice import WordLattice

logger = logging.getLogger(__name__)


def prune(options: Namespace) -> int:
    require(options.beam >= 0, f"--beam is {options.beam:g}, but must be 0 or more.")
    selection, out = Selection(options), new_archive(options.out)

    def work(utterance: Utterance, lattice: WordLattice) -> tuple[Utterance, WordLattice]:
        return utterance, pruning.prune(lattice, selection.header.weighting, options.beam)

    save(out, selection.header, selection.map(work))
    return selection.status


def union(options: Namespace) -> int:
    count = len(options.systems)
    weights = options.weights or [1.0] * count
    require(count > 1, "a union needs the lattices of two systems or more. Name another.")
    require(
        len(weights) == count and all(1e-30 < weight < 1e30 for weight in weights),
        f"--weights needs {count} numbers above 0, one for each system.",
    )
    archives, out = list(map(LatticeArchive, options.systems)), new_archive(options.out)
    common, failures = CommonHeader([archive.header for archive in archives]), Failures()

    def work(name: str) -> tuple[Utterance, WordLattice]:
        systems = [index for index, archive in enumerate(archives) if name in archive.utterances]
        lattices = [common.convert(system, archives[system][name]) for system in systems]
        joined = join_lattices(lattices, common.header.weighting, [weights[s] for s in systems])
        return common.convert_utterance(systems[0], archives[systems[0]].utterances[name]), joined

    save(out, common.header, failures.surviving(work, _all_ids(archives)))
    return failures.status


def _all_ids(archives: list[LatticeArchive]) -> list[str]:
    names = sorted({name for archive in archives for name in archive.utterances})
    require(
        len(names) < sum(map(len, archives)),
        f"{some_of(str(archive.path) for archive in archives)} share no utterance. "
        "Give several systems' lattices of the same set.",
    )
    for archive in archives:
        if missing := [name for name in names if name not in archive.utterances]:
            logger.warning(
                "%s lacks %d of the utterances, which get only the other systems' paths: %s",
                *(archive.path, len(missing), some_of(missing)),
            )
    return names
