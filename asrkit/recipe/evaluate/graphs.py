"""The steps that build decoding graphs."""

from pathlib import Path

import torch

from asrkit.decoding.compiling import ngram_graph
from asrkit.decoding.search_space import load_graph, save_graph
from asrkit.graph.decoding import add_hmms
from asrkit.graph.size import Limit
from asrkit.graph.spelling import compose_lexicon
from asrkit.graph.stochasticity import CheckedGraph, Stochasticity
from asrkit.io.stored import Format
from asrkit.lang.lexicon import Lexicon
from asrkit.lm.arpa import read_arpa
from asrkit.model.folder import LEXICON_FILE, load_language, load_model
from asrkit.pipeline.cache import Artifact, Cache, Workspace

_GRAMMAR_VERSION, _LG_VERSION, _GRAPH_VERSION = 1, 2, 4
_GRAPH_REPORT = Format("asrkit-graph-report", 1)
GRAPH_REPORT_FILE = "graph.json"


def prepare_grammar(cache: Cache, arpa: Path, language: Artifact, limit: Limit) -> Artifact:
    def work(workspace: Workspace) -> None:
        words = load_language(language.folder)
        save_graph(
            ngram_graph(read_arpa(arpa), arpa, words, limit), words.lexicon, workspace.folder
        )

    inputs = {"lm": cache.digests.of_files([arpa]), "language": language.digest}
    return cache.step("grammar", _GRAMMAR_VERSION, {**inputs, "max_arcs": limit.arcs}, work)


def build_graph(cache: Cache, stage: str, model_folder: Path, grammar: Artifact) -> Artifact:
    """Its seconds include those of G and LG, although stages share them."""
    spelt = _spell(cache, model_folder, grammar)

    def work(workspace: Workspace) -> None:
        model = load_model(model_folder, torch.device("cpu"))
        lexicon, report = model.language.lexicon, spelt.folder / GRAPH_REPORT_FILE
        figures = _GRAPH_REPORT.read_json(report)["stochasticity"]
        measured = {step: Stochasticity(*bounds) for step, bounds in figures.items()}
        lg = CheckedGraph(load_graph(spelt.folder, lexicon), measured)
        _save(add_hmms(lg, model.transitions, model.loop_scale), lexicon, workspace.folder)

    inputs = {"model": cache.digests.of_folder(model_folder), "LG": spelt.digest}
    built = cache.step(f"{stage} graph", _GRAPH_VERSION, inputs, work)
    return built._replace(seconds=grammar.seconds + spelt.seconds + built.seconds)


def _spell(cache: Cache, model_folder: Path, grammar: Artifact) -> Artifact:
    """LG, which stages share until one of them estimates new probabilities for the lexicon."""

    def work(workspace: Workspace) -> None:
        language = load_language(model_folder)
        spelt = compose_lexicon(load_graph(grammar.folder, language.lexicon), language)
        _save(spelt, language.lexicon, workspace.folder)

    lexicon = cache.digests.of_files([model_folder / LEXICON_FILE])
    return cache.step("LG", _LG_VERSION, {"lexicon": lexicon, "grammar": grammar.digest}, work)


def _save(built: CheckedGraph, lexicon: Lexicon, folder: Path) -> None:
    graph, measured = built
    save_graph(graph, lexicon, folder)
    report = {"states": graph.num_states, "arcs": graph.num_arcs, "stochasticity": measured}
    _GRAPH_REPORT.write_json(folder / GRAPH_REPORT_FILE, report)
