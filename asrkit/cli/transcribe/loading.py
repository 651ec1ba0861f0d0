"""The recognizer that the flags of `asrkit transcribe` ask for."""

import logging
from argparse import Namespace
from pathlib import Path

from asrkit.cli.classes import read_classes, read_words, unknown_shares
from asrkit.decoding.decoder import open_decoder
from asrkit.decoding.words import DEFAULT_LIMIT, for_the_tree, with_entries, with_words
from asrkit.devices import find_device
from asrkit.errors import require, some_of
from asrkit.graph.classes.compiling import Request
from asrkit.graph.classes.slots import takes_slots
from asrkit.lm.arpa import read_arpa
from asrkit.model.folder import GRAPH_FILE, LM_FILE, load_model
from asrkit.model.model import Model
from asrkit.recognizer.recognizer import Recognizer
from asrkit.search.config import TREE

logger = logging.getLogger(__name__)


def load_recognizer(options: Namespace) -> Recognizer:
    is_of_the_tree = (options.model / LM_FILE).exists() and not (
        options.model / GRAPH_FILE
    ).exists()
    if options.backend == "auto" and options.lm and is_of_the_tree:
        options.backend = TREE
    request = Request(read_classes(options, may_guess=True), unknown_shares(options))
    require(
        not options.text or not (request.classes or request.unknown),
        "--text takes no classes. Make a model with `asrkit lm estimate --class`, and give --lm.",
    )
    require(
        not options.grammar or options.backend != TREE,
        "the tree engine takes n-gram models, and a grammar needs a graph. Drop --backend tree.",
    )
    if (
        options.grammar
        or request.classes
        or request.unknown
        or (options.lm and options.backend == TREE)
    ):
        recognizer = Recognizer(open_decoder(_with_words(options, request), options.backend))
    else:
        recognizer = Recognizer.load(_folder(options), options.device, backend=options.backend)
    if (classes := recognizer._decoder.model.classes) is not None and classes.slots:
        logger.warning(
            "The class %s has no entries, so no sentence with it can be recognised. Give --class "
            "%s=FILE.",
            *(some_of(classes.slots), classes.slots[0]),
        )
    if options.rescore_lm:
        return recognizer.with_rescoring(options.rescore_lm, on_the_fly=options.on_the_fly)
    return recognizer


def _folder(options: Namespace) -> Path:
    if not (options.lm or options.text):
        return Path(options.model)
    # Imported only now, since it takes longer than recognising a short file.
    from asrkit.decoding.own_graphs import model_for_lm, model_for_text

    if options.lm:
        return model_for_lm(options.model, options.lm)
    return model_for_text(options.model, options.text)


def _with_words(options: Namespace, request: Request) -> Model:
    model = load_model(options.model, find_device(options.device))
    if options.grammar:
        grammar = read_words(options.grammar, options.pronounce_missing)
        return with_words(model, grammar, str(options.grammar), request, DEFAULT_LIMIT)
    if not options.lm:
        return with_entries(model, request)
    if options.backend == TREE:
        return for_the_tree(model, options.lm, request)
    if not takes_slots(model.transitions.tree):
        return with_words(model, read_arpa(options.lm), str(options.lm), request, DEFAULT_LIMIT)
    from asrkit.decoding.own_graphs import model_with_slots

    share, entries = (
        request.unknown.get(None),
        Request(request.classes, {k: v for k, v in request.unknown.items() if k}),
    )
    model = model_with_slots(model, options.model, options.lm, list(request.classes), share)
    return with_entries(model, entries)
