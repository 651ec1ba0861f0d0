"""`asrkit graph`: build, describe and draw decoding graphs."""

from argparse import Namespace
from pathlib import Path

import numpy as np
import torch

from asrkit.cli.classes import read_classes, read_words, unknown_shares
from asrkit.decoding.rebuilding import rebuild_model, rebuild_with_classes
from asrkit.errors import AsrkitError, require
from asrkit.graph.classes.compiling import Request
from asrkit.graph.drawing import hmm_names, phone_names, to_dot, word_names
from asrkit.graph.graph import EPSILON, Graph
from asrkit.graph.lexicon import lexicon_graph
from asrkit.graph.size import DEFAULT_MAX_ARCS, Limit
from asrkit.graph.spelling import spell_grammar
from asrkit.graph.stochasticity import stochasticity_before_loops
from asrkit.lm.arpa import read_arpa
from asrkit.model.folder import load_model
from asrkit.model.model import Model
from asrkit.recipe.evaluate.graphs import read_grammar


def main(options: Namespace) -> int:
    {"build": _build, "info": _info, "draw": _draw}[options.action](options)
    return 0


def _build(options: Namespace) -> None:
    arcs = DEFAULT_MAX_ARCS if options.max_arcs is None else options.max_arcs
    require(arcs > 0, f"--max-arcs is {arcs}, but must be 1 or more.")
    limit = Limit(arcs, "--max-arcs")
    guesses = options.pronounce_missing
    slots = [name.removeprefix("$") for name in options.slot]
    request = Request(read_classes(options, guesses), unknown_shares(options), slots)
    if options.lm and request == Request(slots=[]):
        rebuild_model(options.model, options.lm, options.lexicon, limit, options.out)
        return
    top = read_arpa(options.lm) if options.lm else read_words(options.grammar, guesses)
    source = options.lm or options.grammar
    rebuild_with_classes(options.model, options.lexicon, top, source, request, limit, options.out)


def _info(options: Namespace) -> None:
    model = load_model(options.model, torch.device("cpu"))
    graph, vocabulary = (
        _stored_graph(model, options.model),
        len(model.decoded_language.lexicon.words),
    )
    lowest, highest = stochasticity_before_loops(graph, model.transitions, model.loop_scale)
    size = graph.arcs.nbytes + graph.words.nbytes + graph.transition_ids.nbytes
    lines = {
        "states": graph.num_states,
        "arcs": graph.num_arcs,
        "epsilons": np.count_nonzero(graph.labels == EPSILON),
        "words": f"{np.count_nonzero(np.bincount(graph.words)[1:])} of the lexicon's {vocabulary}",
        "memory": f"{size / 1e6:.1f} MB",
        "stochasticity": f"{lowest:.3f} to {highest:.3f}",
    }
    for name, value in lines.items():
        print(f"{name + ':':16}{value}")


def _draw(options: Namespace) -> None:
    kind, count = options.graph, options.max_states
    require(count > 0, f"--max-states is {count}, but must be 1 or more.")
    if kind in ("G", "LG"):
        require(options.lm, f"a model does not hold {kind}. Give its ARPA file with --lm FILE.")
    else:
        require(
            not options.lm, f"{kind} is drawn as the model has it. Add --graph G or --graph LG."
        )
    model = load_model(options.model, torch.device("cpu"))
    language, words = model.language, word_names(model.language.lexicon)
    if kind == "HCLG":
        graph, words = (
            _stored_graph(model, options.model),
            word_names(model.decoded_language.lexicon),
        )
        labels, names = graph.transition_ids, hmm_names(model.transitions, language.phones)
    elif kind == "G":
        graph = read_grammar(options.lm, language)
        labels, names = graph.labels, words
    else:
        graph = (
            lexicon_graph(language)
            if kind == "L"
            else spell_grammar(read_grammar(options.lm, language), language).graph
        )
        labels, names = graph.labels, phone_names(language.phones, int(graph.labels.max()))
    print(to_dot(graph, labels, names, words, count))


def _stored_graph(model: Model, folder: Path) -> Graph:
    if model.graph is None:
        raise AsrkitError(
            f"{folder}: this model has no graph. Make one that has with: "
            f"asrkit graph build {folder} --lm FILE --out DIR"
        )
    return model.graph
