"""`asrkit import`: Kaldi's GMM systems, graphs, and dict and lang directories."""

import logging
import shlex
import shutil
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

from asrkit.decoding.rebuilding import rebuild_model
from asrkit.errors import require
from asrkit.graph.size import DEFAULT_MAX_ARCS, Limit
from asrkit.io.atomic import write_bytes, write_text
from asrkit.io.outputs import Source, source_of
from asrkit.kaldi.files import check_folder, find_file, needed_file
from asrkit.kaldi.graphs import import_graph
from asrkit.kaldi.lang import Lang, read_dict, read_lang, read_lang_or_dict
from asrkit.kaldi.recipe import overrides, write_lexicon
from asrkit.kaldi.symbols import Symbols, read_symbols
from asrkit.kaldi.system import SEARCH, import_system
from asrkit.model.folder import SEARCH_FILE, encode_search, load_model, save_graph, save_model
from asrkit.model.model import Model
from asrkit.model.output import check_model_output
from asrkit.pipeline.new_folder import RUN, new_folder, replace_files
from asrkit.pipeline.publishing import files_in

logger = logging.getLogger(__name__)

_LEXICON_FILE, _OVERRIDES_FILE = "lexicon.txt", "overrides.txt"


def main(options: Namespace) -> int:
    actions = {"model": _model, "graph": _graph, "dict": _words, "lang": _words}
    actions[options.action](options)
    return 0


def _model(options: Namespace) -> None:
    limit, lang = _limit(options), read_lang_or_dict(options.lang)
    source = None if options.lm else _find_graph(options.graph, lang)
    model = import_system(options.system, lang, options.mfcc_config)
    with _new_model(options.out, source_of("import model", options.system)) as folder:
        save_model(model, folder)
        if source is not None:
            _add_graph(model, *source, limit, folder)
        elif options.lm:
            _add_lm(options.lm, limit, folder)
    logger.info(
        "%s: %d pdfs, %d Gaussians and %d words%s",
        *(options.out, model.acoustic.num_pdfs, model.acoustic.num_gaussians),
        *(len(lang.lexicon.words), ", with speaker adaptation" if model.adaptation else ""),
    )
    if source is None and not options.lm:
        logger.warning(
            "%s: it can align, but has no graph to transcribe with. Give --graph DIR, --lm FILE, "
            "or a lang directory that has a G.fst.",
            options.out,
        )


def _limit(options: Namespace) -> Limit:
    arcs = DEFAULT_MAX_ARCS if options.max_arcs is None else options.max_arcs
    require(arcs > 0, f"--max-arcs is {arcs}, but must be 1 or more.")
    return Limit(arcs, "--max-arcs")


def _find_graph(graph: Path | None, lang: Lang) -> tuple[Path, Symbols] | None:
    if graph is None:
        grammar = find_file(lang.folder, "G.fst")
        return (grammar, lang.words) if grammar and lang.words else None
    if not graph.is_file():
        check_folder(graph, "exp/tri3b/graph")
        graph = needed_file(graph, "HCLG.fst", advice="Give the directory that mkgraph.sh made.")
    if lang.words is not None and not find_file(graph.parent, "words.txt"):
        return graph, lang.words
    return graph, read_symbols(needed_file(graph.parent, "words.txt", advice="Copy it there."))


def _graph(options: Namespace) -> None:
    model = load_model(options.model, torch.device("cpu"))
    words = options.words or needed_file(options.fst.parent, "words.txt", advice="Give --words.")
    with _new_model(options.out, source_of("import graph", options.model)) as folder:
        _add_graph(model, options.fst, read_symbols(words), _limit(options), folder)
        save_model(model, folder)
        if model.search:  # as it is, since a user may have edited it
            shutil.copyfile(options.model / SEARCH_FILE, folder / SEARCH_FILE)


def _add_graph(model: Model, fst: Path, words: Symbols, limit: Limit, folder: Path) -> None:
    graph = import_graph(fst, words, model, limit)
    logger.info("%s: the graph has %d states and %d arcs", fst, graph.num_states, graph.num_arcs)
    save_graph(graph, model.language.lexicon, folder)
    write_bytes(folder / SEARCH_FILE, encode_search(model.search or SEARCH))


def _add_lm(arpa: Path, limit: Limit, folder: Path) -> None:
    with TemporaryDirectory() as scratch:
        built = Path(scratch, "model")
        rebuild_model(folder, arpa, None, limit, built)
        for path in built.glob("[!.]*"):
            write_bytes(folder / path.name, path.read_bytes())
    write_bytes(folder / SEARCH_FILE, encode_search(SEARCH))


def _words(options: Namespace) -> None:
    lang = (read_dict if options.action == "dict" else read_lang)(options.folder)
    settings = overrides(lang)
    earlier = [RUN] if (options.out / _OVERRIDES_FILE).exists() else []  # perhaps with no record
    with new_folder(options.out, ["asrkit import", *earlier]) as folder:
        write_lexicon(lang, folder / _LEXICON_FILE)
        write_text(folder / _OVERRIDES_FILE, "".join(f"{line}\n" for line in settings))
    logger.info(
        "%s: %d words. Use them with: asrkit train CORPUS --out DIR --lexicon %s $(cat %s)",
        *(options.out, len(lang.lexicon.words)),
        *(shlex.quote(str(options.out / name)) for name in (_LEXICON_FILE, _OVERRIDES_FILE)),
    )


@contextmanager
def _new_model(out: Path, source: Source) -> Iterator[Path]:
    """A folder to fill, whose files replace those of `out` only if all goes well."""
    with TemporaryDirectory() as scratch:
        yield (folder := Path(scratch))
        replace_files(out, files_in(folder), check_model_output(out, folder, source))
