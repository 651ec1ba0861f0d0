"""The steps that read the lexicon and the language model, and build decoding graphs from them."""

import logging
from dataclasses import asdict
from pathlib import Path

import torch

from asrkit.errors import AsrkitError, require, some_of
from asrkit.graph.decoding import decoding_graph
from asrkit.graph.grammar import grammar_graph
from asrkit.io.stored import Format
from asrkit.lang.dictionary import read_dictionary
from asrkit.lang.language import Language
from asrkit.lang.lexicon import Lexicon, Pronunciation
from asrkit.lang.phones import PhoneSet
from asrkit.lm.arpa import read_arpa
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.recognizer.folder import (
    load_graph,
    load_language,
    load_model,
    save_graph,
    save_language,
)
from asrkit.stages.config import LangConfig

logger = logging.getLogger(__name__)

_LEXICON_VERSION = _GRAMMAR_VERSION = _GRAPH_VERSION = 1
_GRAPH_REPORT = Format("asrkit-graph-report", 1)
GRAPH_REPORT_FILE = "graph.json"


def prepare_language(
    cache: Cache, dictionary: Path, fillers: Path | None, config: LangConfig
) -> Artifact:
    """`fillers` is a dictionary of noises, whose phones count as silence unless words use them."""

    def work(workspace: Workspace) -> None:
        entries, noises = read_dictionary(dictionary), read_dictionary(fillers) if fillers else []
        require(entries, f"{dictionary}: it has no words. Give a dictionary with lexicon=FILE.")
        lexicon = Lexicon([*entries, *noises])
        spoken = {phone for entry in entries for phone in entry.phones}
        unknown, noise = config.unknown_word, config.unknown_phone
        if unknown and noise and not lexicon.find_word(unknown):
            lexicon = Lexicon([*lexicon.pronunciations, Pronunciation(unknown, (noise,))])
        silences = [*config.silence_phones, *(p for p in lexicon.phones if p not in spoken)]
        phones = PhoneSet.with_positions(lexicon.phones, list(dict.fromkeys(silences)))
        require(
            config.unknown_word is None or lexicon.find_word(config.unknown_word),
            f'{dictionary}: it lacks "{config.unknown_word}", which is lang.unknown_word. '
            "Set lang.unknown_phone=SPN, or add the word with a phone that is listed in "
            "lang.silence_phones.",
        )
        save_language(Language(lexicon, phones, config.silence_probability), workspace.folder)

    files = cache.digests.of_files(filter(None, [dictionary, fillers]))
    return cache.step("lexicon", _LEXICON_VERSION, {"files": files, **asdict(config)}, work)


def prepare_grammar(cache: Cache, arpa: Path, language: Artifact) -> Artifact:
    def work(workspace: Workspace) -> None:
        lm, lexicon = read_arpa(arpa), load_language(language.folder).lexicon
        try:
            grammar, missing = grammar_graph(lm, lexicon)
        except AsrkitError as error:
            raise AsrkitError(f"{arpa}: {error}") from error
        if missing:
            logger.warning(
                "%s: the lexicon lacks %d of its words, which cannot be recognised: %s",
                *(arpa, len(missing), some_of(missing, 10)),
            )
        save_graph(grammar, lexicon, workspace.folder)

    inputs = {"lm": cache.digests.of_files([arpa]), "language": language.digest}
    return cache.step("grammar", _GRAMMAR_VERSION, inputs, work)


def build_graph(cache: Cache, stage: str, model_folder: Path, grammar: Artifact) -> Artifact:
    def work(workspace: Workspace) -> None:
        model = load_model(model_folder, torch.device("cpu"))
        graph, measured = decoding_graph(
            load_graph(grammar.folder, model.language.lexicon),
            model.language,
            model.transitions,
            model.loop_scale,
        )
        save_graph(graph, model.language.lexicon, workspace.folder)
        report = {"states": graph.num_states, "arcs": graph.num_arcs, "stochasticity": measured}
        _GRAPH_REPORT.write_json(workspace.folder / GRAPH_REPORT_FILE, report)

    model = cache.digests.of_folder(model_folder)
    inputs = {"model": model, "grammar": grammar.digest}
    return cache.step(f"{stage} graph", _GRAPH_VERSION, inputs, work)
