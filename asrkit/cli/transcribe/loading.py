"""The decoder that the flags of `asrkit transcribe` ask for."""

import logging
from argparse import Namespace
from dataclasses import replace

from asrkit.cli.arguments.recognition import SEARCH_FLAGS
from asrkit.cli.classes import read_classes, read_words, unknown_shares
from asrkit.decoding.compiling import DEFAULT_LIMIT, NO_CLASSES, compile_search_space, fill_classes
from asrkit.decoding.decoder import Decoder, Rescoring, no_search_space
from asrkit.decoding.search_space import load_search_space
from asrkit.devices import find_device
from asrkit.errors import require, some_of
from asrkit.graph.classes.compiling import Request
from asrkit.lm.sentences import read_sentences
from asrkit.model.folder import load_model, load_search
from asrkit.search.config import TREE

logger = logging.getLogger(__name__)


def load_decoder(options: Namespace) -> Decoder:
    request = Request(read_classes(options, may_guess=True), unknown_shares(options))
    require(
        not options.text or request == NO_CLASSES,
        "--text takes no classes. Make a model with `asrkit lm estimate --class`, and give --lm.",
    )
    require(
        not options.grammar or options.backend != TREE,
        "the tree engine takes n-gram models, and a grammar needs a graph. Drop --backend tree.",
    )
    model = load_model(options.model, find_device(options.device))
    settings = {key: getattr(options, key) for key in ("backend", *SEARCH_FLAGS)}
    search, words = load_search(options.model).changed(**settings), options.lm
    if options.grammar:
        words = read_words(options.grammar, options.pronounce_missing)
        search = replace(search, prefix_tree=False)
    elif options.text:
        words = read_sentences([options.text])
    if words is not None:
        limit = None if search.prefix_tree else DEFAULT_LIMIT
        space = compile_search_space(model, words, request, limit, str(options.text))
    elif stored := load_search_space(options.model, model):
        space = fill_classes(model, stored, request)
    else:
        raise no_search_space(options.model)
    if space.classes is not None and (slots := space.classes.slots):
        logger.warning(
            "The class %s has no entries, so no sentence with it can be recognised. Give --class "
            "%s=FILE.",
            *(some_of(slots), slots[0]),
        )
    rescoring = options.rescore_lm and Rescoring.read(options.rescore_lm, space, options.on_the_fly)
    return Decoder(model, space, search, rescoring)
