"""`asrkit import`: Kaldi's GMM systems, graphs, dict and lang directories, and MFA's models."""

import logging
import shlex
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from asrkit.cli.graph import arc_limit, keep_search_file
from asrkit.decoding.compiling import compile_search_space
from asrkit.decoding.search_space import SearchSpace, save_whole
from asrkit.graph.size import Limit
from asrkit.io.atomic import write_text
from asrkit.io.outputs import source_of
from asrkit.kaldi.files import check_folder, find_file, needed_file
from asrkit.kaldi.graphs import import_graph
from asrkit.kaldi.lang import Lang, read_dict, read_lang, read_lang_or_dict
from asrkit.kaldi.mfa import import_mfa
from asrkit.kaldi.recipe import overrides, write_lexicon
from asrkit.kaldi.symbols import Symbols, read_symbols
from asrkit.kaldi.system import SEARCH, import_system
from asrkit.model.folder import SEARCH_FILE, load_model, load_search
from asrkit.model.model import Model
from asrkit.model.output import writing_model
from asrkit.pipeline.new_folder import RUN, new_folder

logger = logging.getLogger(__name__)

_LEXICON_FILE, _OVERRIDES_FILE = "lexicon.txt", "overrides.txt"


def main(options: Namespace) -> int:
    actions = {"model": _model, "mfa": _mfa, "graph": _graph, "dict": _words, "lang": _words}
    actions[options.action](options)
    return 0


def _model(options: Namespace) -> None:
    limit = arc_limit(options)
    lang = read_lang_or_dict(options.lang)
    source = None if options.lm else _find_graph(options.graph, lang)
    model = import_system(options.system, lang, options.mfcc_config)
    space = None
    if source is not None:
        space = _imported(model, *source, limit)
    elif options.lm:
        space = compile_search_space(model, options.lm, limit=limit)
    with writing_model(options.out, source_of("import model", options.system)) as folder:
        save_whole(model, space, SEARCH, folder)
    sizes = model.acoustic.sizes()
    counts = f"{sizes['pdfs']} pdfs, {sizes['gaussians']} Gaussians"
    adapts = ", with speaker adaptation" if model.acoustic.adapts else ""
    logger.info("%s: %s and %d words%s", options.out, counts, len(lang.lexicon.words), adapts)
    if space is None:
        logger.warning(
            "%s: it can align, but has no graph to transcribe with. Give --graph DIR, --lm FILE, "
            "or a lang directory that has a G.fst.",
            options.out,
        )


def _mfa(options: Namespace) -> None:
    model = import_mfa(options.archive, options.dictionary)
    with writing_model(options.out, source_of("import mfa", options.archive)) as folder:
        save_whole(model, None, SEARCH, folder)
    words = len(model.language.lexicon.words)
    logger.info("%s: %d pdfs and %d words", options.out, model.acoustic.num_pdfs, words)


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
    model = load_model(options.model)
    words = options.words or needed_file(options.fst.parent, "words.txt", advice="Give --words.")
    space = _imported(model, options.fst, read_symbols(words), arc_limit(options))
    search = load_search(options.model) if (options.model / SEARCH_FILE).exists() else SEARCH
    with writing_model(options.out, source_of("import graph", options.model)) as folder:
        save_whole(model, space, replace(search, prefix_tree=False), folder)
        keep_search_file(options.model, folder)


def _imported(model: Model, fst: Path, words: Symbols, limit: Limit) -> SearchSpace:
    graph = import_graph(fst, words, model, limit)
    logger.info("%s: the graph has %d states and %d arcs", fst, graph.num_states, graph.num_arcs)
    return SearchSpace(model.language, graph)


def _words(options: Namespace) -> None:
    lang = (read_dict if options.action == "dict" else read_lang)(options.folder)
    settings = overrides(lang)
    earlier = [RUN] if (options.out / _OVERRIDES_FILE).exists() else []  # perhaps with no record
    with new_folder(options.out, ["asrkit import", *earlier]) as folder:
        write_lexicon(lang, folder / _LEXICON_FILE)
        write_text(folder / _OVERRIDES_FILE, "".join(f"{line}\n" for line in settings))
    lexicon, more = (shlex.quote(str(options.out / n)) for n in (_LEXICON_FILE, _OVERRIDES_FILE))
    command = f"asrkit train CORPUS --out DIR --lexicon {lexicon} $(cat {more})"
    logger.info("%s: %d words. Use them with: %s", options.out, len(lang.lexicon.words), command)
