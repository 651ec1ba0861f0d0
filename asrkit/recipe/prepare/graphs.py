"""The steps from text to a decoding graph: the language model, its table, G, LG and HCLG."""

from array import array
from dataclasses import asdict
from pathlib import Path

import numpy as np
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
from asrkit.lm.arpa_writer import write_arpa
from asrkit.lm.estimation import EstimationConfig, estimate
from asrkit.lm.lookup import read_lm_table, save_lm_table
from asrkit.lm.ngram import NgramModel
from asrkit.lm.pruning import prune
from asrkit.lm.sentences import END_ID, SPECIAL_WORDS, START_ID, UNKNOWN_ID, Sentences
from asrkit.model.folder import LEXICON_FILE, LM_FILE, load_language, load_model
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.recipe.config import EstimateLmConfig, RunConfig
from asrkit.recipe.prepare.language import read_spelled
from asrkit.training.config import LangConfig

_ESTIMATE_VERSION, _LM_VERSION = 1, 1
ARPA_FILE = "lm.arpa.gz"
_GRAMMAR_VERSION, _LG_VERSION, _GRAPH_VERSION = 1, 2, 4
_GRAPH_REPORT = Format("asrkit-graph-report", 1)
GRAPH_REPORT_FILE = "graph.json"


def estimate_lm(
    cache: Cache, name: str, transcripts: list[Path], language: Artifact, config: RunConfig
) -> Path:
    """An ARPA file of just the words of these transcripts, whatever else the lexicon has."""
    settings, lang = config.estimate_lm, config.lang

    def work(workspace: Workspace) -> None:
        text = read_transcript_text(transcripts, load_language(language.folder).lexicon, lang)
        write_arpa(estimate_within_size(text, settings), workspace.folder / ARPA_FILE)

    inputs = {
        "text": cache.digests.of_files(transcripts),
        "language": language.digest,
        "words": [lang.normalize, lang.unknown_word],
        **asdict(settings),
    }
    return cache.step(name, _ESTIMATE_VERSION, inputs, work).folder / ARPA_FILE


def read_transcript_text(
    transcripts: list[Path], lexicon: Lexicon, lang: LangConfig, keeps_unknown: bool = False
) -> Sentences:
    """The transcripts as the lexicon spells them. Words that it lacks are kept only for classes."""
    ids, tokens = {word: index for index, word in enumerate(SPECIAL_WORDS)}, array("i")
    stand_in = lang.unknown_word and lexicon.find_word(lang.unknown_word)
    unknown = ids.setdefault(lexicon.words[stand_in - 1], len(ids)) if stand_in else UNKNOWN_ID
    for path in transcripts:
        for _, words in read_spelled(path, lexicon, lang.normalize):
            row = (
                ids.setdefault(word, len(ids))
                if keeps_unknown or lexicon.find_word(word)
                else unknown
                for word in words
            )
            tokens.extend([START_ID, *row, END_ID])
    return Sentences(list(ids), np.array(tokens, np.int32))


def estimate_within_size(text: Sentences, settings: EstimateLmConfig) -> NgramModel:
    lm, _ = estimate(text, EstimationConfig(settings.order))
    size = max(settings.max_ngrams, lm.counts[0])
    return prune(lm, size=size) if sum(lm.counts) > size else lm


def prepare_lm_table(cache: Cache, name: str, arpa: Path, language: Artifact) -> Artifact:
    """The language model as a table over the lexicon's words."""

    def work(workspace: Workspace) -> None:
        table = read_lm_table(arpa, load_language(language.folder).lexicon)
        save_lm_table(table, workspace.folder / LM_FILE)

    inputs = {"lm": cache.digests.of_files([arpa]), "language": language.digest}
    return cache.step(name, _LM_VERSION, inputs, work)


def prepare_grammar(cache: Cache, arpa: Path, language: Artifact, limit: Limit) -> Artifact:
    def work(workspace: Workspace) -> None:
        words = load_language(language.folder)
        save_graph(
            ngram_graph(read_arpa(arpa), arpa, words, limit), words.lexicon, workspace.folder
        )

    inputs = {"lm": cache.digests.of_files([arpa]), "language": language.digest}
    return cache.step("grammar", _GRAMMAR_VERSION, {**inputs, "max_arcs": limit.arcs}, work)


def build_graph(cache: Cache, stage: str, model_folder: Path, grammar: Artifact) -> Artifact:
    """HCLG. Its seconds include those of G and LG, although stages share them."""
    composed = _build_lg(cache, model_folder, grammar)

    def work(workspace: Workspace) -> None:
        model = load_model(model_folder, torch.device("cpu"))
        lexicon, report = model.language.lexicon, composed.folder / GRAPH_REPORT_FILE
        figures = _GRAPH_REPORT.read_json(report)["stochasticity"]
        measured = {step: Stochasticity(*bounds) for step, bounds in figures.items()}
        lg = CheckedGraph(load_graph(composed.folder, lexicon)[0], measured)
        _save(add_hmms(lg, model.transitions, model.loop_scale), lexicon, workspace.folder)

    inputs = {"model": cache.digests.of_folder(model_folder), "LG": composed.digest}
    built = cache.step(f"{stage} graph", _GRAPH_VERSION, inputs, work)
    return built._replace(seconds=grammar.seconds + composed.seconds + built.seconds)


def _build_lg(cache: Cache, model_folder: Path, grammar: Artifact) -> Artifact:
    """LG, which stages share until one of them estimates new probabilities for the lexicon."""

    def work(workspace: Workspace) -> None:
        language = load_language(model_folder)
        composed = compose_lexicon(load_graph(grammar.folder, language.lexicon)[0], language)
        _save(composed, language.lexicon, workspace.folder)

    lexicon = cache.digests.of_files([model_folder / LEXICON_FILE])
    return cache.step("LG", _LG_VERSION, {"lexicon": lexicon, "grammar": grammar.digest}, work)


def _save(built: CheckedGraph, lexicon: Lexicon, folder: Path) -> None:
    graph, measured = built
    save_graph(graph, lexicon, folder)
    report = {"states": graph.num_states, "arcs": graph.num_arcs, "stochasticity": measured}
    _GRAPH_REPORT.write_json(folder / GRAPH_REPORT_FILE, report)
