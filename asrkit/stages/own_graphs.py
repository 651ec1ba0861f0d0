"""A model with the graph of a user's language model or sentences, kept in the user's cache."""

import hashlib
import logging
import os
import shutil
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import torch

from asrkit.errors import AsrkitError, require, some_of
from asrkit.graph.classes.compiling import Request
from asrkit.io.atomic import write_text
from asrkit.io.text import read_lines, unreadable
from asrkit.io.user_cache import user_cache
from asrkit.lm.arpa import read_arpa
from asrkit.lm.arpa_writer import write_arpa
from asrkit.lm.estimation import EstimationConfig, estimate
from asrkit.lm.sentences import read_sentences
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.pipeline.digests import digest_of
from asrkit.recognizer.folder import (
    LEXICON_FILE,
    MODEL_FILE,
    PARAMETERS_FILE,
    SEARCH_FILE,
    load_language,
    load_model,
    load_words,
    save_language,
    save_words,
)
from asrkit.recognizer.model import Model
from asrkit.recognizer.words import DEFAULT_LIMIT, with_words
from asrkit.search.config import SearchConfig
from asrkit.stages.rebuilding import files_with_graph, prepare_words
from asrkit.stages.text_vocabulary import fit_to_text

logger = logging.getLogger(__name__)

_TEXT_VERSION = _MODEL_VERSION = 1
_ARPA_FILE, _NEW_FILE, _LOST_FILE = "lm.arpa", "new_words.txt", "lost_words.txt"
_LISTED = 20


def model_for_lm(folder: Path, arpa: Path) -> Path:
    """The folder of a model with the same lexicon."""
    _check_is_file(arpa)
    cache = _open_cache(folder)
    return _with_graph(cache, folder, arpa, lambda: prepare_words(cache, folder, None))


def model_with_slots(
    model: Model, folder: Path, arpa: Path, names: list[str], unknown_share: float | None
) -> Model:
    """`model` is that of `folder`. The graph does not depend on the entries of its classes."""
    _check_is_file(arpa)
    cache, request = (
        _open_cache(folder),
        Request({}, {None: unknown_share} if unknown_share else {}, sorted(names)),
    )

    def work(workspace: Workspace) -> None:
        save_words(
            with_words(model, read_arpa(arpa), str(arpa), request, DEFAULT_LIMIT), workspace.folder
        )

    parts = (folder / name for name in (MODEL_FILE, PARAMETERS_FILE, LEXICON_FILE))
    inputs = {
        "files": cache.digests.of_files([*parts, arpa]),
        "open": [request.slots, unknown_share],
    }
    built = cache.step("graph with slots", _MODEL_VERSION, inputs, work)
    cache.digests.save()
    return replace(load_words(model, built.folder), search=model.search or SearchConfig())


def model_for_text(folder: Path, text: Path) -> Path:
    """The folder of a model that knows just the words of these sentences, and their trigrams."""
    cache, sentences = _open_cache(folder), read_sentences([text])

    def work(workspace: Workspace) -> None:
        fitted = fit_to_text(load_language(folder), sentences, text)
        save_language(fitted.language, workspace.folder)
        write_arpa(estimate(fitted.sentences, EstimationConfig())[0], workspace.folder / _ARPA_FILE)
        new = (f"{word} {' '.join(phones)}\n" for word, phones, _ in fitted.new)
        write_text(workspace.folder / _NEW_FILE, "".join(new))
        write_text(workspace.folder / _LOST_FILE, "".join(f"{word}\n" for word in fitted.lost))

    words = digest_of([sentences.vocabulary, hashlib.sha256(sentences.tokens.data).hexdigest()])
    inputs = {"lexicon": cache.digests.of_files([folder / LEXICON_FILE]), "text": words}
    made = cache.step("vocabulary", _TEXT_VERSION, inputs, work)
    _list(logging.INFO, text, "got predicted pronunciations", made.folder / _NEW_FILE)
    _list(logging.WARNING, text, "cannot be pronounced or recognised", made.folder / _LOST_FILE)
    return _with_graph(cache, folder, made.folder / _ARPA_FILE, lambda: made)


def _check_is_file(arpa: Path) -> None:
    try:
        arpa.stat()
    except OSError as error:
        raise unreadable(arpa, error) from error
    require(arpa.is_file(), f"{arpa}: this is a folder or a pipe. Give an ARPA file.")


def _open_cache(folder: Path) -> Cache:
    if not all((folder / name).is_file() for name in (MODEL_FILE, LEXICON_FILE)):
        load_model(folder, torch.device("cpu"))  # which says what is wrong
    root = user_cache("graphs")
    try:
        return Cache(root)
    except OSError as error:
        raise AsrkitError(
            f"{root}: graphs cannot be cached there ({error.strerror}). "
            "Set ASRKIT_CACHE to a folder that you can write to."
        ) from error


def _list(level: int, text: Path, fate: str, listing: Path) -> None:
    if listing.stat().st_size:
        words = [line.split()[0] for _, line in read_lines(listing)]
        logger.log(
            level,
            "%s: the lexicon lacks %d of its words, which %s: %s. See %s",
            *(text, len(words), fate, some_of(words, _LISTED), listing),
        )


def _with_graph(cache: Cache, folder: Path, arpa: Path, language: Callable[[], Artifact]) -> Path:
    """One step over the others, so that a later run has nothing else to look up."""

    def work(workspace: Workspace) -> None:
        search = load_model(folder, torch.device("cpu")).search
        files = files_with_graph(cache, folder, arpa, language(), DEFAULT_LIMIT, search)
        for name, source in files.items():
            if isinstance(source, bytes):
                (workspace.folder / name).write_bytes(source)
            else:
                _link(source, workspace.folder / name)

    parts = (folder / name for name in (MODEL_FILE, PARAMETERS_FILE, LEXICON_FILE, SEARCH_FILE))
    inputs = {"files": cache.digests.of_files([*parts, arpa])}
    model = cache.step("graph", _MODEL_VERSION, inputs, work)
    cache.digests.save()
    return model.folder


def _link(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)
