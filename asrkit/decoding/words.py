"""Giving a model other sentences to expect: a grammar, a class n-gram, or a class's entries."""

from dataclasses import replace
from pathlib import Path

from asrkit.errors import require
from asrkit.g2p.missing import guess_pronunciations
from asrkit.graph.classes.compiling import (
    Request,
    add_entries,
    class_graph,
    compile_classes,
    fill_slots,
    no_such_slot,
)
from asrkit.graph.size import DEFAULT_MAX_ARCS, Limit
from asrkit.lm.arpa import read_arpa
from asrkit.lm.grammars.automaton import Automaton
from asrkit.lm.lookup import lm_table, read_lm_table
from asrkit.lm.ngram import NgramModel
from asrkit.lm.vocabulary import match_vocabulary, warn_of_missing
from asrkit.model.model import Model
from asrkit.search.config import SearchConfig

DEFAULT_LIMIT = Limit(DEFAULT_MAX_ARCS, "`asrkit graph build --max-arcs`")


def with_words(
    model: Model, top: NgramModel | Automaton, source: str, request: Request, limit: Limit | None
) -> Model:
    """Without a `limit` it gets no graph, and so is for the tree engine."""
    compiled = compile_classes(top, source, request, model.language, guess_pronunciations)
    classes, graph, table = compiled.classes, None, None
    if isinstance(compiled.top, NgramModel):
        table = lm_table(compiled.top, classes.language.lexicon)
        if limit is None:
            warn_of_missing(source, match_vocabulary(compiled.top, classes.language.lexicon)[1])
    if limit is not None:
        graph, ports = class_graph(compiled, model.transitions, model.loop_scale, limit)
        classes = classes._replace(ports=ports)
    is_plain = table is not None and not classes.language.terms
    return replace(
        _searchable(model), graph=graph, graph_lm=table, classes=None if is_plain else classes
    )


def for_the_tree(model: Model, arpa: Path, request: Request) -> Model:
    if request.classes or request.unknown:
        return with_words(model, read_arpa(arpa), str(arpa), request, None)
    table = read_lm_table(arpa, model.language.lexicon)  # which is cached, as is the file
    warn_of_missing(arpa, match_vocabulary(read_arpa(arpa), model.language.lexicon)[1])
    return replace(_searchable(model), graph=None, graph_lm=table, classes=None)


def with_entries(model: Model, request: Request) -> Model:
    """In the slots of a model as it was built. The result has none that could be filled again."""
    require(
        None not in request.unknown,
        "unknown words outside any class are part of the graph. Give the language model too.",
    )
    if not request.classes:
        return model
    if model.classes is None:
        raise no_such_slot(next(iter(request.classes)), None)
    classes, graph = add_entries(model.classes, request, guess_pronunciations), model.graph
    if graph is not None:
        graph = fill_slots(graph, model.classes, classes, model.transitions, model.loop_scale)
    return replace(model, graph=graph, classes=classes)


def _searchable(model: Model) -> Model:
    return replace(model, search=model.search or SearchConfig())
