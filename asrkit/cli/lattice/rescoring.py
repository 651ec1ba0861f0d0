"""`asrkit lattice rescore`."""

from argparse import Namespace

from asrkit.cli.lattice.selection import NewArchive, Selection
from asrkit.decoding.rescoring import AcousticRescorer, LmRescorer
from asrkit.errors import blaming, require, some_of
from asrkit.kernels.parallel import available_cores, ordered_map, thread_budget
from asrkit.lattice.archive import pack_lattice
from asrkit.lattice.header import Utterance
from asrkit.lattice.lattice import WordLattice
from asrkit.model.folder import load_model, load_search
from asrkit.speech.sources import WaveSource


def lattice_rescore(options: Namespace) -> int:
    require(options.lm or options.model, "nothing to rescore with. Give --lm, --model or both.")
    require(
        bool(options.model) == bool(options.cuts),
        "--model needs the audio, and --cuts a model. "
        "Give both, as in: --model OUT/tri3/model --cuts OUT/data/dev.cuts.jsonl",
    )
    selection = Selection(options)
    out = NewArchive(options, [selection.archive.path])
    acoustic, audio = _acoustics(options, selection) if options.model else (None, {})
    header = acoustic.header if acoustic else selection.header
    language = LmRescorer(options.lm, header) if options.lm else None

    def finish(utterance: Utterance, lattice: WordLattice) -> tuple[Utterance, bytes]:
        return utterance, pack_lattice(header, language(lattice) if language else lattice)

    with thread_budget(available_cores()):
        if acoustic:
            out.save(header, acoustic.map(finish, selection.utterances, audio, selection.report))
        else:
            out.save(header, selection.map(finish, ordered_map))
    if language:
        language.warn_of_unknown_words()
    return selection.status


def _acoustics(
    options: Namespace, selection: Selection
) -> tuple[AcousticRescorer, dict[str, WaveSource]]:
    """The rescorer of --model, and the audio of --cuts."""
    from asrkit.speech.corpus import cut_source, read_cuts  # Lhotse is slow to import

    model, archive = load_model(options.model), selection.archive
    rounds = load_search(options.model).adaptation_passes
    with blaming(f"{options.model} on {archive.path}"):
        rescorer = AcousticRescorer(archive, selection.header, model, rounds)
    cuts = read_cuts(options.cuts)
    missing = [each.id for each in selection.utterances if each.id not in cuts]
    require(
        not missing,
        f"{options.cuts}: there is no cut for {some_of(missing)}. "
        "Give the manifest of the set that the lattices are of.",
    )
    return rescorer, {name: cut_source(cuts[name]) for name in archive.utterances if name in cuts}
