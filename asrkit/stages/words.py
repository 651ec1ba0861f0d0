"""The step that gives a trained model classes and unknown words, and the scoring of those."""

import shutil
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import torch

from asrkit.graph.classes.compiling import Request
from asrkit.graph.classes.text import with_classes
from asrkit.graph.size import Limit
from asrkit.io.atomic import write_text
from asrkit.io.stored import Fields
from asrkit.io.text import matching_form, read_lines
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.terms import WORD
from asrkit.lm.arpa import read_arpa
from asrkit.lm.classes import classify, with_class_tokens
from asrkit.lm.estimation import EstimationConfig, estimate
from asrkit.lm.grammars import read_automaton
from asrkit.lm.grammars.automaton import Automaton, Entry
from asrkit.lm.grammars.lists import list_of, with_entries
from asrkit.lm.ngram import NgramModel
from asrkit.lm.sentences import read_sentences, read_vocabulary
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.recognizer.folder import (
    MODEL_FILE,
    PARAMETERS_FILE,
    load_model,
    save_language,
    save_words,
)
from asrkit.recognizer.model import Model
from asrkit.recognizer.words import with_words
from asrkit.scoring.transcripts import read_transcripts
from asrkit.scoring.unknown import score_unknown
from asrkit.search.config import TREE
from asrkit.stages.config import RunConfig
from asrkit.stages.text_vocabulary import with_lexicon
from asrkit.stages.trained import MODEL_FOLDER
from asrkit.stages.words_config import WordsStageConfig

_VERSION = 1
WORDS_FOLDER, VOCABULARY_FILE = "words", "vocabulary.txt"


def build_words(
    cache: Cache, name: str, run: RunConfig, stage: WordsStageConfig, folder: Path, text: Path
) -> Artifact:
    """`folder` is the source's model, and `text` the ARPA file or the training transcripts.

    Leaves a model without a graph, and beside it all that the search needs.
    """
    has_graph = run.search.backend != TREE

    def work(workspace: Workspace) -> None:
        held_out = {owner: set(map(matching_form, x)) for owner, x in _held_out(stage).items()}
        forgotten = set[str]().union(*held_out.values())
        model = _without_words(load_model(folder, torch.device("cpu")), forgotten)
        classes = {
            owner: _read(f"stages.{name}.classes.{owner}", x) for owner, x in stage.classes.items()
        }
        # An open class stands for its unknown words too, and any other only for its entries.
        counted = {
            owner: _edited(
                each, forgotten, held_out.get(owner, set()) if stage.unknown.get(owner) else set()
            )
            for owner, each in classes.items()
        }
        lm, counted = _class_model(text, counted, stage.estimate, run.estimate_lm.order)
        classes = {owner: _edited(each, forgotten, set()) for owner, each in counted.items()}
        for each in classes.values():
            each.may_guess = run.lang.pronounce_missing or run.lang.graphemes
        shares: list[tuple[str | None, float]] = [(None, stage.unknown_share)]
        shares += stage.unknown.items()
        request = Request(classes, {owner: share for owner, share in shares if share})
        limit = Limit(run.graph.max_arcs, "graph.max_arcs") if has_graph else None
        _save(with_words(model, lm, str(text), request, limit), folder, workspace.folder)

    files = [given for given in stage.classes.values() if isinstance(given, str)]
    paths = [Path(each).expanduser() for each in (*files, *stage.held_out.values())]
    inputs = {
        "model": cache.digests.of_folder(folder),
        "files": cache.digests.of_files([text, *paths]),
        "stage": asdict(stage) | {"source": None, "decode": None},
        "run": [has_graph, run.graph.max_arcs, run.estimate_lm.order, asdict(run.lang)],
    }
    return cache.step(f"{name} graph", _VERSION, inputs, work)


def unknown_scores(stage: WordsStageConfig, built: Artifact, decoded: Artifact) -> Fields:
    sentences = (read_transcripts(decoded.folder / name) for name in ("ref.txt", "hyp.txt"))
    known = (word for _, word in read_lines(built.folder / VOCABULARY_FILE))
    return score_unknown(next(sentences), next(sentences), known, _held_out(stage))


def _held_out(stage: WordsStageConfig) -> dict[str, list[str]]:
    return {name: read_vocabulary(Path(path).expanduser()) for name, path in stage.held_out.items()}


def _read(key: str, given: str | list[str]) -> Automaton:
    return (
        read_automaton(Path(given).expanduser()) if isinstance(given, str) else list_of(given, key)
    )


def _edited(automaton: Automaton, forgotten: set[str], added: set[str]) -> Automaton:
    """A list without the entries that have a forgotten word, and then with some words more."""
    if not (automaton.entries and forgotten):
        return automaton
    entries = [x for x in automaton.entries if forgotten.isdisjoint(map(matching_form, x.tokens))]
    weight = automaton.entries[0].weight
    entries += (Entry(1, (word,), weight and 1e-30) for word in sorted(added))
    return with_entries(Automaton(automaton.source), entries)


def _class_model(
    text: Path, classes: dict[str, Automaton], is_text: bool, order: int
) -> tuple[NgramModel, dict[str, Automaton]]:
    """An ARPA file that has none of the classes gets them by merging their words."""
    if is_text:
        sentences = read_sentences([text], with_ids=True)
        sentences, classes = with_classes(sentences, classes) if classes else (sentences, classes)
        return estimate(sentences, EstimationConfig(order))[0], classes
    lm = read_arpa(text)
    return (
        (lm, classes) if not classes or with_class_tokens(lm, classes)[1] else classify(lm, classes)
    )


def _without_words(model: Model, words: set[str]) -> Model:
    if not words:
        return model
    kept = (x for x in model.language.lexicon.pronunciations if matching_form(x.word) not in words)
    return replace(model, language=with_lexicon(model.language, Lexicon(kept)))


def _save(model: Model, source: Path, folder: Path) -> None:
    for name in MODEL_FOLDER, WORDS_FOLDER:
        (folder / name).mkdir()
    for name in MODEL_FILE, PARAMETERS_FILE:
        shutil.copyfile(source / name, folder / MODEL_FOLDER / name)
    save_language(model.language, folder / MODEL_FOLDER)
    save_words(model, folder / WORDS_FOLDER)
    assert model.graph_lm is not None
    symbols, words = model.graph_lm.symbols, model.language.lexicon.words
    is_known = symbols[1 : len(words) + 1] == 1 + np.arange(len(words))
    terms = model.classes.language.terms.values() if model.classes else ()
    known = {
        *(words[i] for i in np.flatnonzero(is_known)),
        *(t.text for t in terms if t.role == WORD),
    }
    write_text(folder / VOCABULARY_FILE, "".join(f"{word}\n" for word in sorted(known)))
