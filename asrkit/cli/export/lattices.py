"""`asrkit export lattices`."""

import logging
from argparse import Namespace
from contextlib import ExitStack

from asrkit.cli.lattice.selection import Selection
from asrkit.cli.tables import conclude, destination, require_some
from asrkit.errors import require, some_of
from asrkit.io.ark import writing_ark
from asrkit.io.ark_streams import open_output
from asrkit.io.outputs import source_of
from asrkit.kaldi.export.lattices import encode_lattice
from asrkit.kaldi.export.symbols import format_words
from asrkit.lattice.header import Utterance
from asrkit.lattice.lattice import WordLattice

logger = logging.getLogger(__name__)


def export_lattices(options: Namespace) -> int:
    selection = Selection(options)
    require(
        not selection.header.has_classes,
        "Kaldi's files cannot hold lattices with word classes. Use: asrkit lattice to-slf",
    )
    source = source_of("export lattices", selection.archive.path)
    with ExitStack() as stack:
        target, folder = stack.enter_context(destination(options.out, "lat.1.gz", source))
        require(target.kind == "ark", "for HTK's lattices, use: asrkit lattice to-slf")
        for name in filter(None, [options.words, str(folder / "words.txt") if folder else None]):
            file = stack.enter_context(open_output(name, options.allow_commands, source))
            file.write(format_words(selection.header.words).encode())
        archive = stack.enter_context(writing_ark(target, options.allow_commands))

        def write(utterance: Utterance, lattice: WordLattice) -> None:
            archive.write(utterance.id, encode_lattice(lattice, target.text))

        count = len(list(selection.map(write)))
        require_some(count, [])
    if shortened := [each.id for each in selection.utterances if each.removed]:
        logger.warning(
            "%s: digital silence has no frames, so Kaldi's times will be early.", some_of(shortened)
        )
    if len(selection.header.transitions.pdfs) == 1:
        logger.warning("these lattices have no alignments, so Kaldi can tell no times from them.")
    return conclude(count, [], options.out) or selection.status
