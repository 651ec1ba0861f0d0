"""The one way to give a model words: an n-gram model, sentences or a grammar, and classes."""

import hashlib
import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from asrkit.decoding.search_space import SearchSpace, load_search_space, save_search_space
from asrkit.decoding.text_vocabulary import TextLanguage, fit_to_text
from asrkit.errors import AsrkitError, require, some_of
from asrkit.g2p.missing import guess_pronunciations
from asrkit.graph.classes.compiling import (
    Request,
    add_entries,
    class_graph,
    compile_classes,
    fill_slots,
    no_such_slot,
)
from asrkit.graph.classes.slots import takes_slots
from asrkit.graph.decoding import decoding_graph
from asrkit.graph.grammar import grammar_graph
from asrkit.graph.graph import Graph
from asrkit.graph.size import DEFAULT_MAX_ARCS, Limit, check_size, estimate_arcs
from asrkit.io.atomic import write_text
from asrkit.io.outputs import file_digest
from asrkit.io.text import read_lines, unreadable
from asrkit.lang.language import Language
from asrkit.lm.arpa import read_arpa
from asrkit.lm.estimation import EstimationConfig, estimate
from asrkit.lm.grammars.automaton import Automaton
from asrkit.lm.lookup import lm_table, read_lm_table
from asrkit.lm.ngram import NgramModel
from asrkit.lm.pruning import prune
from asrkit.lm.sentences import Sentences
from asrkit.lm.vocabulary import match_vocabulary, warn_of_missing
from asrkit.model.folder import language_digest, save_language
from asrkit.model.hmms import pack_hmms
from asrkit.model.model import Model
from asrkit.pipeline.cache import user_step
from asrkit.pipeline.digests import digest_of

logger = logging.getLogger(__name__)

DEFAULT_LIMIT = Limit(DEFAULT_MAX_ARCS, "`asrkit graph build --max-arcs`")
NO_CLASSES = Request()
_VERSION = 4
_TEXT_VERSION = 2  # of how the words of a text are pronounced
_NEW_FILE, _LOST_FILE = "new_words.txt", "lost_words.txt"
_LISTED = 20
_MAX_FITTED_ARCS = 20_000_000  # about 1.6 GB to build


def compile_search_space(
    model: Model,
    words: Path | NgramModel | Sentences | Automaton,
    request: Request = NO_CLASSES,
    limit: Limit | None = DEFAULT_LIMIT,
    source: str = "",
) -> SearchSpace:
    """The search space of those words: HCLG, or without a `limit` on its size the prefix tree.

    The graphs of an ARPA file and of sentences are kept in the user's cache. Sentences give a
    trigram model of just their own words. `source` names them, or an `NgramModel`, in messages.
    """
    if isinstance(words, Path):
        return _of_arpa(model, words, request, limit)
    if isinstance(words, Sentences):
        return _of_sentences(model, words, source, limit)
    if isinstance(words, Automaton):
        source = words.source
    elif request == NO_CLASSES:
        return _of_ngrams(model, words, source, limit)
    compiled = compile_classes(words, source, request, model.language, guess_pronunciations)
    classes, graph, table = compiled.classes, None, None
    if isinstance(compiled.top, NgramModel):
        table = lm_table(compiled.top, classes.language.lexicon)
        if limit is None:
            warn_of_missing(source, match_vocabulary(compiled.top, classes.language.lexicon)[1])
    if limit is not None:
        graph, ports = class_graph(compiled, model.transitions, model.loop_scale, limit)
        classes = classes._replace(ports=ports)
    is_plain = table is not None and not classes.language.terms
    return SearchSpace(model.language, graph, table, None if is_plain else classes)


def fill_classes(model: Model, space: SearchSpace, request: Request) -> SearchSpace:
    """The space with entries in its slots. Those of the result cannot be filled again."""
    require(
        None not in request.unknown,
        "unknown words outside any class are part of the graph. Give its ARPA file with --lm.",
    )
    if not request.classes:
        return space
    if space.classes is None:
        raise no_such_slot(next(iter(request.classes)), None)
    classes, graph = add_entries(space.classes, request, guess_pronunciations), space.graph
    if graph is not None:
        graph = fill_slots(graph, space.classes, classes, model.transitions, model.loop_scale)
    return replace(space, graph=graph, classes=classes)


def ngram_graph(
    lm: NgramModel, source: Path | str, language: Language, limit: Limit | None = None
) -> Graph:
    """G, unless the decoding graph would pass the limit."""
    try:
        if limit is not None:
            check_size(lm, language, limit)
        grammar, missing = grammar_graph(lm, language.lexicon)
    except AsrkitError as error:
        raise AsrkitError(f"{source}: {error}") from error
    warn_of_missing(source, missing)
    return grammar


def _of_ngrams(model: Model, lm: NgramModel, source: str, limit: Limit | None) -> SearchSpace:
    language, graph = model.language, None
    if limit is None:
        warn_of_missing(source, match_vocabulary(lm, language.lexicon)[1])
    else:
        grammar = ngram_graph(lm, source, language, limit)
        graph = decoding_graph(grammar, language, model.transitions, model.loop_scale).graph
    return SearchSpace(language, graph, lm_table(lm, language.lexicon))


def _of_arpa(model: Model, arpa: Path, request: Request, limit: Limit | None) -> SearchSpace:
    """The cached graph has slots for the classes, so that other entries do not change it."""
    try:
        arpa.stat()
        require(arpa.is_file(), f"{arpa}: this is a folder or a pipe. Give an ARPA file.")
        digest = limit and file_digest(arpa)
    except OSError as error:
        raise unreadable(arpa, error) from error
    if limit is None and request == NO_CLASSES:
        lexicon = model.language.lexicon
        warn_of_missing(arpa, match_vocabulary(read_arpa(arpa), lexicon)[1])
        return SearchSpace(model.language, lm=read_lm_table(arpa, lexicon))
    if limit is None or (request.classes and not takes_slots(model.transitions.tree)):
        return compile_search_space(model, read_arpa(arpa), request, limit, str(arpa))
    share, slots = request.unknown.get(None), sorted({*request.classes, *request.slots})
    with_slots = Request({}, {None: share} if share else {}, slots, request.unknown_lm)
    own = request.unknown_lm and file_digest(request.unknown_lm)

    def build(folder: Path) -> SearchSpace:
        return compile_search_space(model, read_arpa(arpa), with_slots, limit, str(arpa))

    space, _ = cached_space(model, [digest, slots, share, own, limit.arcs], build)
    shares: dict[str | None, float] = {k: v for k, v in request.unknown.items() if k is not None}
    return fill_classes(model, space, replace(request, unknown=shares, slots=()))


def _of_sentences(
    model: Model, sentences: Sentences, source: str, limit: Limit | None
) -> SearchSpace:
    def build(folder: Path) -> SearchSpace:
        text = fit_to_text(model.language, sentences, source)
        save_language(text.language, folder)
        new = (f"{word} {' '.join(phones)}\n" for word, phones, _ in text.new)
        write_text(folder / _NEW_FILE, "".join(new))
        write_text(folder / _LOST_FILE, "".join(f"{word}\n" for word in text.lost))
        lm = _trigrams(text, source)
        return _of_ngrams(replace(model, language=text.language), lm, source, limit)

    tokens = hashlib.sha256(sentences.tokens.data).hexdigest()
    space, folder = cached_space(
        model, [digest_of(sentences.vocabulary), tokens, limit is None, _TEXT_VERSION], build
    )
    for level, fate, name in (
        (logging.INFO, "got predicted pronunciations", _NEW_FILE),
        (logging.WARNING, "cannot be pronounced or recognised", _LOST_FILE),
    ):
        if (listing := folder / name).stat().st_size:
            words = list(dict.fromkeys(line.split()[0] for _, line in read_lines(listing)))
            message = "%s: the lexicon lacks %d of its words, which %s: %s. See %s"
            logger.log(level, message, source, len(words), fate, some_of(words, _LISTED), listing)
    return space


def fit_to_graph(whole: NgramModel, language: Language) -> NgramModel:
    """The model, pruned if its graph would be too large. Every word stays."""
    lm, size = whole, sum(whole.counts)
    while (arcs := estimate_arcs(lm, language)) > _MAX_FITTED_ARCS and size > lm.counts[0]:
        size = max(int(0.9 * size * _MAX_FITTED_ARCS / arcs), lm.counts[0])
        lm = prune(whole, size=size)
    return lm


def _trigrams(text: TextLanguage, source: str) -> NgramModel:
    whole = estimate(text.sentences, EstimationConfig())[0]
    lm = fit_to_graph(whole, text.language)
    if lm is not whole:
        logger.info(
            "%s: its graph has the most useful %s of its %s n-grams. To use them all, run "
            "`asrkit lm estimate`, and give the result as --lm with --backend tree.",
            *(source, f"{sum(lm.counts):,}", f"{sum(whole.counts):,}"),
        )
    return lm


def cached_space(
    model: Model, words: list[object], build: Callable[[Path], SearchSpace]
) -> tuple[SearchSpace, Path]:
    """A search space and its folder. `words` is all that it depends on, besides the model."""
    folder = cached_folder(model, words, lambda place: save_search_space(build(place), place))
    space = load_search_space(folder, model)
    assert space is not None
    return space, folder


def cached_folder(model: Model, words: list[object], fill: Callable[[Path], None]) -> Path:
    """A folder of the user's cache, whose contents depend on `words` and on the model's HMMs."""
    fields, arrays = pack_hmms(model.transitions)
    hmms = hashlib.sha256(b"".join(each.tobytes() for each in arrays.values())).hexdigest()
    inputs = {
        "language": language_digest(model.language),
        "hmms": [digest_of(fields), hmms, model.loop_scale],
        "words": words,
    }
    return user_step("graphs", "graph", _VERSION, inputs, lambda workspace: fill(workspace.folder))
