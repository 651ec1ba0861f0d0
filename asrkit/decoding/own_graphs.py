"""A model with the graph of a user's language model or sentences, kept in the user's cache."""

import hashlib
import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import torch

from asrkit.decoding.rebuilding import files_with_graph, in_graph_cache, prepare_words
from asrkit.decoding.text_vocabulary import Fitted, fit_to_text
from asrkit.decoding.words import DEFAULT_LIMIT, with_words
from asrkit.errors import require, some_of
from asrkit.graph.classes.compiling import Request
from asrkit.graph.size import estimate_arcs
from asrkit.io.atomic import write_text
from asrkit.io.text import read_lines, unreadable
from asrkit.lm.arpa import read_arpa
from asrkit.lm.arpa_writer import write_arpa
from asrkit.lm.estimation import EstimationConfig, estimate
from asrkit.lm.ngram import NgramModel
from asrkit.lm.pruning import prune
from asrkit.lm.sentences import read_sentences
from asrkit.model.folder import (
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
from asrkit.model.model import Model
from asrkit.pipeline.cache import Artifact, Cache, Workspace, link
from asrkit.pipeline.digests import digest_of
from asrkit.search.config import SearchConfig

logger = logging.getLogger(__name__)

Result = TypeVar("Result")

_TEXT_VERSION, _MODEL_VERSION = 2, 1
_ARPA_FILE, _NEW_FILE, _LOST_FILE = "lm.arpa", "new_words.txt", "lost_words.txt"
_LISTED = 20
_MAX_TEXT_ARCS = 20_000_000  # about 1.6 GB to build


def model_for_lm(folder: Path, arpa: Path) -> Path:
    """The folder of a model with the same lexicon."""
    _check_is_file(arpa)

    def build(cache: Cache) -> Path:
        return _with_graph(cache, folder, arpa, lambda: prepare_words(cache, folder, None))

    return _cached(folder, build)


def model_with_slots(
    model: Model, folder: Path, arpa: Path, names: list[str], unknown_share: float | None
) -> Model:
    """`model` is that of `folder`. The graph does not depend on the entries of its classes."""
    _check_is_file(arpa)
    request = Request({}, {None: unknown_share} if unknown_share else {}, sorted(names))

    def work(workspace: Workspace) -> None:
        save_words(
            with_words(model, read_arpa(arpa), str(arpa), request, DEFAULT_LIMIT), workspace.folder
        )

    def build(cache: Cache) -> Artifact:
        parts = (folder / name for name in (MODEL_FILE, PARAMETERS_FILE, LEXICON_FILE))
        inputs = {
            "files": cache.digests.of_files([*parts, arpa]),
            "open": [request.slots, unknown_share],
        }
        return cache.step("graph with slots", _MODEL_VERSION, inputs, work)

    built = _cached(folder, build)
    return replace(load_words(model, built.folder), search=model.search or SearchConfig())


def model_for_text(folder: Path, text: Path) -> Path:
    """The folder of a model that knows just the words of these sentences, and their trigrams."""
    sentences = read_sentences([text])

    def work(workspace: Workspace) -> None:
        fitted = fit_to_text(load_language(folder), sentences, text)
        save_language(fitted.language, workspace.folder)
        write_arpa(_trigrams(fitted, text), workspace.folder / _ARPA_FILE)
        new = (f"{word} {' '.join(phones)}\n" for word, phones, _ in fitted.new)
        write_text(workspace.folder / _NEW_FILE, "".join(new))
        write_text(workspace.folder / _LOST_FILE, "".join(f"{word}\n" for word in fitted.lost))

    def build(cache: Cache) -> Path:
        tokens = hashlib.sha256(sentences.tokens.data).hexdigest()
        inputs = {
            "lexicon": cache.digests.of_files([folder / LEXICON_FILE]),
            "text": digest_of([sentences.vocabulary, tokens]),
        }
        made = cache.step("vocabulary", _TEXT_VERSION, inputs, work)
        _list(logging.INFO, text, "got predicted pronunciations", made.folder / _NEW_FILE)
        _list(logging.WARNING, text, "cannot be pronounced or recognised", made.folder / _LOST_FILE)
        return _with_graph(cache, folder, made.folder / _ARPA_FILE, lambda: made)

    return _cached(folder, build)


def _trigrams(fitted: Fitted, text: Path) -> NgramModel:
    """The text's trigram model, pruned if its graph would be too large. Every word stays."""
    whole = lm = estimate(fitted.sentences, EstimationConfig())[0]
    size = sum(lm.counts)
    while (arcs := estimate_arcs(lm, fitted.language)) > _MAX_TEXT_ARCS and size > lm.counts[0]:
        size = max(int(0.9 * size * _MAX_TEXT_ARCS / arcs), lm.counts[0])
        lm = prune(whole, size=size)
    if lm is not whole:
        logger.info(
            "%s: its graph has the most useful %s of its %s n-grams. To use them all, run "
            "`asrkit lm estimate`, and give the result as --lm with --backend tree.",
            *(text, f"{sum(lm.counts):,}", f"{sum(whole.counts):,}"),
        )
    return lm


def _check_is_file(arpa: Path) -> None:
    try:
        arpa.stat()
    except OSError as error:
        raise unreadable(arpa, error) from error
    require(arpa.is_file(), f"{arpa}: this is a folder or a pipe. Give an ARPA file.")


def _cached(folder: Path, build: Callable[[Cache], Result]) -> Result:
    if not all((folder / name).is_file() for name in (MODEL_FILE, LEXICON_FILE)):
        load_model(folder, torch.device("cpu"))  # which says what is wrong
    return in_graph_cache(build)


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
                link(source, workspace.folder / name)

    parts = (folder / name for name in (MODEL_FILE, PARAMETERS_FILE, LEXICON_FILE, SEARCH_FILE))
    inputs = {"files": cache.digests.of_files([*parts, arpa])}
    return cache.step("graph", _MODEL_VERSION, inputs, work).folder
