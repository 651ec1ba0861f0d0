"""Giving a trained model the graph of another language model, and perhaps other words."""

import shutil
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

import torch

from asrkit.decoding.words import with_words
from asrkit.errors import require
from asrkit.graph.classes.compiling import Request
from asrkit.graph.size import Limit
from asrkit.io.outputs import source_of
from asrkit.io.user_cache import in_user_cache
from asrkit.kernels.parallel import available_cores, thread_budget
from asrkit.lang.dictionary import read_dictionary
from asrkit.lang.language import Language
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.terms import class_token
from asrkit.lm.grammars.automaton import Automaton
from asrkit.lm.ngram import NgramModel
from asrkit.model.folder import (
    GRAPH_FILE,
    LEXICON_FILE,
    LM_FILE,
    MODEL_FILE,
    PARAMETERS_FILE,
    SEARCH_FILE,
    encode_search,
    load_language,
    load_model,
    save_language,
    save_words,
)
from asrkit.model.output import check_model_output
from asrkit.pipeline.cache import Artifact, Cache, Workspace, link
from asrkit.pipeline.new_folder import replace_files
from asrkit.pipeline.publishing import files_in
from asrkit.recipe.evaluate.graphs import build_graph, prepare_grammar
from asrkit.recipe.prepare.language import prepare_lm
from asrkit.search.config import SearchConfig

Result = TypeVar("Result")

_LEXICON_VERSION, _MODEL_VERSION = 2, 1


def in_graph_cache(build: Callable[[Cache], Result]) -> Result:
    """Run steps in the user's cache of graphs."""

    def work(root: Path) -> Result:
        result = build(cache := Cache(root))
        cache.digests.save()
        return result

    return in_user_cache("graphs", work)


def rebuild_model(
    folder: Path, arpa: Path, dictionary: Path | None, limit: Limit, out: Path
) -> None:
    """`out` becomes a whole model. It may be `folder` itself."""
    out = out.resolve()
    origin = check_model_output(out, folder, source_of("graph build", folder))
    search = load_model(folder, torch.device("cpu")).search

    def build(cache: Cache) -> dict[str, Path | bytes]:
        language = prepare_words(cache, folder, dictionary)
        return files_with_graph(cache, folder, arpa, language, limit, search)

    with thread_budget(available_cores()):
        files = in_graph_cache(build)
    replace_files(out, files, origin)


def rebuild_with_classes(
    folder: Path,
    dictionary: Path | None,
    top: NgramModel | Automaton,
    source: Path,
    request: Request,
    limit: Limit,
    out: Path,
) -> None:
    """The same for a grammar, or for a model with classes or unknown words."""
    out = out.resolve()
    origin = check_model_output(out, folder, source_of("graph build", folder))
    model = load_model(folder, torch.device("cpu"))
    if dictionary is not None:
        model = replace(model, language=_with_words(model.language, dictionary))
    model = with_words(model, top, str(source), request, limit)
    for name in request.slots:
        require(
            model.classes and name in model.classes.slots,
            f"--slot {name}: {source} has no {class_token(name)}, or the class is given too. "
            "Correct its name, or leave it out.",
        )
    with TemporaryDirectory() as scratch:
        save_language(model.language, Path(scratch))
        save_words(model, Path(scratch))
        trained = {name: folder / name for name in (MODEL_FILE, PARAMETERS_FILE)}
        search = {SEARCH_FILE: _for_a_graph(folder, model.search)}
        replace_files(out, {**trained, **files_in(Path(scratch)), **search}, origin)


def _for_a_graph(folder: Path, search: SearchConfig | None) -> bytes:
    """The model's own file if that will do, since a user may have edited it."""
    if search and search.backend == "auto" and (folder / SEARCH_FILE).exists():
        return (folder / SEARCH_FILE).read_bytes()
    return encode_search(replace(search or SearchConfig(), backend="auto"))


def files_with_graph(
    cache: Cache,
    folder: Path,
    arpa: Path,
    language: Artifact,
    limit: Limit,
    search: SearchConfig | None,
) -> dict[str, Path | bytes]:
    """Those of a whole model: the trained parts of the one in `folder`, for these words."""
    grammar = prepare_grammar(cache, arpa, language, limit)
    model = _without_graph(cache, folder, language)
    return {
        **files_in(model.folder),
        LM_FILE: prepare_lm(cache, "lm", arpa, language).folder / LM_FILE,
        GRAPH_FILE: build_graph(cache, "model", model.folder, grammar).folder / GRAPH_FILE,
        SEARCH_FILE: _for_a_graph(folder, search),
    }


def prepare_words(cache: Cache, folder: Path, dictionary: Path | None) -> Artifact:
    def work(workspace: Workspace) -> None:
        if dictionary is None:
            shutil.copyfile(folder / LEXICON_FILE, workspace.folder / LEXICON_FILE)
        else:
            save_language(_with_words(load_language(folder), dictionary), workspace.folder)

    files = cache.digests.of_files(filter(None, [folder / LEXICON_FILE, dictionary]))
    return cache.step("lexicon", _LEXICON_VERSION, {"files": files}, work)


def _with_words(language: Language, dictionary: Path) -> Language:
    phones = language.phones
    lexicon = Lexicon(read_dictionary(dictionary, phones.names, phones.silences))
    return replace(language, lexicon=lexicon, pause_probabilities=None)


def _without_graph(cache: Cache, folder: Path, language: Artifact) -> Artifact:
    """The trained parts with the new lexicon, which no graph of the old one would fit."""
    trained = [folder / MODEL_FILE, folder / PARAMETERS_FILE]

    def copy(workspace: Workspace) -> None:
        for part in trained:
            shutil.copyfile(part, workspace.folder / part.name)

    # One copy of the parameters serves every lexicon.
    shared = cache.step("trained", _MODEL_VERSION, {"files": cache.digests.of_files(trained)}, copy)
    parts = [*(shared.folder / part.name for part in trained), language.folder / LEXICON_FILE]

    def work(workspace: Workspace) -> None:
        for part in parts:
            link(part, workspace.folder / part.name)

    return cache.step("model", _MODEL_VERSION, {"files": cache.digests.of_files(parts)}, work)
