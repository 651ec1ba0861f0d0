"""`asrkit graph`: build, describe and draw decoding graphs."""

import shutil
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from asrkit.cli.flags import read_classes, read_words, unknown_shares
from asrkit.cli.messages import print_fields
from asrkit.decoding.compiling import NO_CLASSES, compile_search_space, ngram_graph
from asrkit.decoding.search_space import load_search_space, save_whole
from asrkit.errors import AsrkitError, require
from asrkit.graph.classes.compiling import Request
from asrkit.graph.drawing import hmm_names, phone_names, to_dot, word_names
from asrkit.graph.graph import EPSILON, Graph
from asrkit.graph.lexicon import lexicon_graph
from asrkit.graph.size import DEFAULT_MAX_ARCS, Limit
from asrkit.graph.spelling import compose_lexicon
from asrkit.graph.stochasticity import stochasticity_before_loops
from asrkit.io.outputs import source_of
from asrkit.kernels.parallel import available_cores, thread_budget
from asrkit.lang.dictionary import read_dictionary
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.terms import class_token
from asrkit.lm.arpa import read_arpa
from asrkit.model.folder import SEARCH_FILE, load_model, load_search
from asrkit.model.model import Model
from asrkit.model.output import check_model_output, writing_model


def main(options: Namespace) -> int:
    {"build": _build, "info": _info, "draw": _draw}[options.action](options)
    return 0


def arc_limit(options: Namespace) -> Limit:
    arcs = DEFAULT_MAX_ARCS if options.max_arcs is None else options.max_arcs
    require(arcs > 0, f"--max-arcs is {arcs}, but must be 1 or more.")
    return Limit(arcs, "--max-arcs")


def _build(options: Namespace) -> None:
    limit = arc_limit(options)
    guesses = options.pronounce_missing
    slots = [name.removeprefix("$") for name in options.slot]
    request = Request(
        read_classes(options, guesses), unknown_shares(options), slots, options.unknown_lm
    )
    out, source = options.out.resolve(), source_of("graph build", options.model)
    check_model_output(out, options.model, source)
    model, search = load_model(options.model), load_search(options.model)
    if options.lexicon is not None:
        phones = model.language.phones
        lexicon = Lexicon(read_dictionary(options.lexicon, phones.names, phones.silences))
        language = replace(model.language, lexicon=lexicon, pause_probabilities=None)
        model = replace(model, language=language)
    words = options.lm or read_words(options.grammar, guesses)
    if options.lm and request != NO_CLASSES:  # which are built in, and not put into cached slots
        words = read_arpa(options.lm)
    with thread_budget(available_cores()):
        space = compile_search_space(model, words, request, limit, str(options.lm))
    for name in slots:
        require(
            space.classes and name in space.classes.slots,
            f"--slot {name}: {options.lm or options.grammar} has no {class_token(name)}, or the "
            "class is given too. Correct its name, or leave it out.",
        )
    with writing_model(out, source) as folder:
        save_whole(model, space, replace(search, prefix_tree=False), folder)
        keep_search_file(options.model, folder)


def keep_search_file(original: Path, folder: Path) -> None:
    """Copy the model's own file if it says the same, since a user may have edited it."""
    if (original / SEARCH_FILE).exists() and load_search(original) == load_search(folder):
        shutil.copyfile(original / SEARCH_FILE, folder / SEARCH_FILE)


def _info(options: Namespace) -> None:
    model = load_model(options.model)
    graph, lexicon = _stored_graph(model, options.model)
    vocabulary = len(lexicon.words)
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
    print_fields(lines)


def _draw(options: Namespace) -> None:
    kind = options.graph
    count = options.max_states
    require(count > 0, f"--max-states is {count}, but must be 1 or more.")
    if kind in ("G", "LG"):
        require(options.lm, f"a model does not hold {kind}. Give its ARPA file with --lm FILE.")
    else:
        require(
            not options.lm, f"{kind} is drawn as the model has it. Add --graph G or --graph LG."
        )
    model = load_model(options.model)
    language, words = model.language, word_names(model.language.lexicon)
    if kind == "HCLG":
        graph, lexicon = _stored_graph(model, options.model)
        words = word_names(lexicon)
        labels, names = graph.transition_ids, hmm_names(model.transitions, language.phones)
    elif kind == "G":
        graph = ngram_graph(read_arpa(options.lm), options.lm, language)
        labels, names = graph.labels, words
    else:
        if kind == "L":
            graph = lexicon_graph(language)
        else:
            grammar = ngram_graph(read_arpa(options.lm), options.lm, language)
            graph = compose_lexicon(grammar, language).graph
        labels, names = graph.labels, phone_names(language.phones, int(graph.labels.max()))
    print(to_dot(graph, labels, names, words, count))


def _stored_graph(model: Model, folder: Path) -> tuple[Graph, Lexicon]:
    space = load_search_space(folder, model)
    if space is None or space.graph is None:
        raise AsrkitError(
            f"{folder}: this model has no graph. Make one that has with: "
            f"asrkit graph build {folder} --lm FILE --out DIR"
        )
    return space.graph, space.decoded_language.lexicon
