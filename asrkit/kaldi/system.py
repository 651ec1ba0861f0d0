"""A trained GMM system of Kaldi's as a `Model`."""

import logging
from pathlib import Path

import numpy as np

from asrkit.acoustic.adaptation.methods import Adaptation
from asrkit.acoustic.gmm import GmmSystem
from asrkit.devices import to_host
from asrkit.errors import require, some_of
from asrkit.hmm.topology import count_pdf_classes
from asrkit.hmm.transitions import TransitionModel
from asrkit.kaldi.acoustic import AcousticFile, read_acoustic_file
from asrkit.kaldi.files import check_folder, find_file, needed_file
from asrkit.kaldi.front_end import read_front_end
from asrkit.kaldi.lang import Lang
from asrkit.kaldi.phones import ImportedPhones, import_phones
from asrkit.kaldi.symbols import read_symbols
from asrkit.kaldi.tree import read_tree
from asrkit.kernels.ragged import gather_rows, offsets_of
from asrkit.lang.language import Language
from asrkit.model.model import Model
from asrkit.search.config import SearchConfig
from asrkit.transforms.fmllr import FmllrOptions

logger = logging.getLogger(__name__)

# The defaults of mkgraph.sh, decode.sh and decode_fmllr.sh.
LOOP_SCALE = 0.1
SEARCH = SearchConfig(lm_weight=12.0, beam=13.0, lattice_beam=6.0, max_active=7000)
_FMLLR = FmllrOptions(silence_weight=0.01)

_OTHER_TRANSFORMS = {
    "raw_trans.1": "fMLLR before splicing",
    "final.lvtln": "linear VTLN",
    "final.fmpe": "fMPE",
}
_ADVICE = "Give the directory of a trained GMM system, such as exp/tri3b."


def import_system(folder: Path, lang: Lang, mfcc_config: Path | None = None) -> Model:
    """Without a graph."""
    check_folder(folder, "exp/tri3b")
    file = read_acoustic_file(needed_file(folder, "final.mdl", advice=_ADVICE))
    for name, method in _OTHER_TRANSFORMS.items():
        require(
            not (folder / name).exists(),
            f"{folder}: its {name} shows that it uses {method}, which cannot be imported. "
            "Import the system that it was trained from.",
        )
    imported = _phones(folder, file, lang)
    transitions = _transitions(file, needed_file(folder, "tree", advice=_ADVICE), imported)
    pauses = None if lang.pauses is None else np.array(lang.pauses)
    front_end = read_front_end(folder, mfcc_config, to_host(file.gmm.moments()[2].mean(0).sqrt()))
    language = Language(lang.lexicon, imported.phones, lang.silence_probability, pauses)
    system = GmmSystem(front_end, file.gmm, _adaptation(folder, file))
    return Model(system, language, transitions, LOOP_SCALE)


def _phones(folder: Path, file: AcousticFile, lang: Lang) -> ImportedPhones:
    """Kaldi's training scripts leave a copy of phones.txt beside the model."""
    table = lang.phones or read_symbols(
        needed_file(folder, "phones.txt", advice="Give --lang a lang directory, which has one.")
    )
    symbols = [table.name(phone, file.path) for phone in file.topologies]
    require(len(set(symbols)) == len(symbols), f"{table.path}: it repeats a phone. Correct it.")
    if lang.phones and (copy := find_file(folder, "phones.txt")):
        trained = read_symbols(copy)
        require(
            symbols == [trained.name(phone, file.path) for phone in file.topologies],
            f"{table.path}: it numbers the phones otherwise than {copy}. "
            "Give the lang directory that the system was trained with.",
        )
    imported = import_phones(symbols, lang.silences, lang.lexicon.phones)
    missing = sorted({*lang.lexicon.phones, lang.silences[0]} - set(imported.phones.names))
    require(
        not missing,
        f"{lang.folder}: it uses phones that {file.path} has no HMM for: {some_of(missing)}. "
        "Give the directory that the system was trained with.",
    )
    return imported


def _transitions(file: AcousticFile, tree_path: Path, imported: ImportedPhones) -> TransitionModel:
    """Ours follow from the tree and the topologies, and must turn out to begin with Kaldi's."""
    kaldi_phones = np.array([0, *file.topologies])[imported.originals]
    topologies = [file.topologies.get(phone, ()) for phone in kaldi_phones.tolist()]
    tree = read_tree(tree_path, kaldi_phones, count_pdf_classes(topologies))
    mismatch = f"{tree_path}: this is not the tree of {file.path}"
    advice = "Take both from one directory."
    require(
        tree.num_pdfs == file.gmm.num_pdfs,
        f"{mismatch}: it has {tree.num_pdfs} pdfs, not {file.gmm.num_pdfs}. {advice}",
    )
    untrained = TransitionModel(topologies, tree)
    ids = untrained.first_ids[:-1]
    ids = ids[untrained.phones[ids] <= len(file.topologies)]
    columns = kaldi_phones[untrained.phones[ids]], untrained.hmm_states[ids], untrained.pdfs[ids]
    require(
        np.array_equal(np.column_stack(columns), file.states),
        f"{mismatch}: the two give the phones different pdfs. {advice}",
    )
    # Id 0 is phone 0's, and a copy of a phone has a copy of its run of ids.
    kaldi_ids = gather_rows(offsets_of(np.bincount(untrained.phones)), imported.originals)[1]
    require(
        len(file.log_probabilities) == kaldi_ids.max() + 1
        and (file.log_probabilities[kaldi_ids[untrained.is_loop]] < -1e-10).all(),
        f"{file.path}: its transition probabilities do not fit its HMMs. Copy it again.",
    )
    return TransitionModel(topologies, tree, file.log_probabilities[kaldi_ids])


def _adaptation(folder: Path, file: AcousticFile) -> Adaptation | None:
    path = find_file(folder, "final.alimdl")
    if path is None:
        if (folder / "trans.1").exists():
            logger.warning(
                "%s: it has speakers' transforms but no final.alimdl, so it is imported without "
                "adaptation. If it is a SAT system, copy that file from where it was trained.",
                folder,
            )
        return None
    first = read_acoustic_file(path)
    require(
        np.array_equal(first.states, file.states)
        and (first.gmm.num_pdfs, first.gmm.dimension) == (file.gmm.num_pdfs, file.gmm.dimension),
        f"{path}: its states or dimensions are not those of {file.path}. "
        "Take both from one directory.",
    )
    return Adaptation(first.gmm, _FMLLR)
