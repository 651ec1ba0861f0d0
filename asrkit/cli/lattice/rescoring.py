"""`asrkit lattice rescore`."""

import logging
from argparse import Namespace
from pathlib import Path

import numpy as np

from asrkit.cli.lattice.selection import NewArchive, Selection
from asrkit.errors import require, some_of
from asrkit.kernels.parallel import available_cores, ordered_map, thread_budget
from asrkit.lang.lexicon import Lexicon, Pronunciation
from asrkit.lattice.header import LatticeHeader, Utterance
from asrkit.lattice.records import pack_lattice
from asrkit.lattice.rescoring import rescore_lm
from asrkit.lattice.word_lattice import WordLattice
from asrkit.lm.lookup import read_lm_table

logger = logging.getLogger(__name__)


def rescore(options: Namespace) -> int:
    require(options.lm or options.model, "nothing to rescore with. Give --lm, --model or both.")
    require(
        bool(options.model) == bool(options.cuts),
        "--model needs the audio, and --cuts a model. "
        "Give both, as in: --model OUT/tri3/model --cuts OUT/data/dev.cuts.jsonl",
    )
    selection = Selection(options)
    out = NewArchive(options, [selection.archive.path])
    header, acoustic = selection.header, None
    if options.model:
        from asrkit.cli.lattice.acoustics import AcousticPass  # Lhotse is slow to import

        acoustic = AcousticPass(selection, options.model, options.cuts)
        header = acoustic.header
    language = _LanguagePass(options.lm, header) if options.lm else None

    def finish(utterance: Utterance, lattice: WordLattice) -> tuple[Utterance, bytes]:
        return utterance, pack_lattice(header, language(lattice) if language else lattice)

    with thread_budget(available_cores()):
        out.save(header, acoustic.map(finish) if acoustic else selection.map(finish, ordered_map))
    if language:
        language.warn_of_unknown_words()
    return selection.status


class _LanguagePass:
    def __init__(self, path: Path, header: LatticeHeader) -> None:
        require(
            not header.has_classes,
            "lattices with word classes cannot be rescored by a language model. Decode again "
            f"with the tree engine: asrkit transcribe MODEL AUDIO --backend tree --lm {path}",
        )
        lexicon = Lexicon(Pronunciation(word, ("any",)) for word in header.words)
        table, ids = read_lm_table(path, lexicon), [0, *map(lexicon.find_word, header.words)]
        self._table = table._replace(symbols=table.symbols[np.array(ids)])
        self._is_unknown = (self._table.symbols != ids) & header.is_spoken
        self._is_used = np.zeros(len(ids), bool)
        self._path, self._header = path, header

    def __call__(self, lattice: WordLattice) -> WordLattice:
        self._is_used[lattice.words] = True
        return rescore_lm(lattice, self._table)

    def warn_of_unknown_words(self) -> None:
        if unknown := self._header.spell(np.flatnonzero(self._is_unknown & self._is_used)):
            logger.warning(
                "%s lacks %d words of the lattices, which score as its <unk>, or as all but "
                "impossible if it has none: %s",
                *(self._path, len(unknown), some_of(unknown)),
            )
