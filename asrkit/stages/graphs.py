"""The steps that build decoding graphs."""

import logging
from pathlib import Path

import torch

from asrkit.errors import AsrkitError, some_of
from asrkit.graph.decoding import decoding_graph
from asrkit.graph.grammar import grammar_graph
from asrkit.io.stored import Format
from asrkit.lm.arpa import read_arpa
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.recognizer.folder import load_graph, load_language, load_model, save_graph

logger = logging.getLogger(__name__)

_GRAMMAR_VERSION = _GRAPH_VERSION = 1
_GRAPH_REPORT = Format("asrkit-graph-report", 1)
GRAPH_REPORT_FILE = "graph.json"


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
