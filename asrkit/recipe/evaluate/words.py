"""The step that gives a trained model classes and unknown words, and the scoring of those."""

from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import torch

from asrkit.decoding.compiling import compile_search_space
from asrkit.decoding.search_space import SearchSpace, save_search_space
from asrkit.decoding.text_vocabulary import with_lexicon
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
from asrkit.lm.grammars import read_automaton
from asrkit.lm.grammars.automaton import Automaton, Entry
from asrkit.lm.grammars.lists import list_of, with_entries
from asrkit.lm.ngram import NgramModel
from asrkit.lm.sentences import read_vocabulary
from asrkit.model.folder import load_model, save_model
from asrkit.model.model import Model
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.recipe.config import RunConfig
from asrkit.recipe.kinds import WordsStageConfig
from asrkit.recipe.prepare.graphs import estimate_within_size, read_transcript_text
from asrkit.scoring.transcripts import read_transcripts
from asrkit.scoring.unknown import score_unknown
from asrkit.training.stages import MODEL_FOLDER

_VERSION = 2
WORDS_FOLDER, VOCABULARY_FILE = "words", "vocabulary.txt"


def build_words(
    cache: Cache, name: str, run: RunConfig, stage: WordsStageConfig, folder: Path, text: Path
) -> Artifact:
    """A model without a graph, and beside it the search space of the stage's words.

    `folder` is the source's model, and `text` the ARPA file or the training transcripts.
    """
    has_graph = not run.search.prefix_tree
    phones = Path(stage.unknown_lm).expanduser() if stage.unknown_lm else None

    def work(workspace: Workspace) -> None:
        classes, held_out = read_lists(name, stage)
        forgotten = set[str]().union(*held_out.values())
        model = load_model(folder, torch.device("cpu"))
        # An open class stands for its unknown words too, and any other only for its entries.
        added = {owner: words for owner, words in held_out.items() if stage.unknown.get(owner)}
        counted = {n: _edited(each, forgotten, added.get(n, set())) for n, each in classes.items()}
        if stage.estimate:
            lm, counted = _from_text(text, counted, model.language.lexicon, run)
        else:
            lm, counted = _from_arpa(text, counted, model.language.lexicon)
        model = _without_words(model, forgotten)
        classes = {owner: _edited(each, forgotten, set()) for owner, each in counted.items()}
        for each in classes.values():
            each.may_guess = run.lang.pronounce_missing or run.lang.graphemes
        shares: list[tuple[str | None, float]] = [(None, stage.unknown_share)]
        shares += stage.unknown.items()
        request = Request(classes, {owner: share for owner, share in shares if share}, (), phones)
        limit = Limit(run.graph.max_arcs, "graph.max_arcs") if has_graph else None
        _save(model, compile_search_space(model, lm, request, limit, str(text)), workspace.folder)

    files = [given for given in stage.classes.values() if isinstance(given, str)]
    paths = [Path(each).expanduser() for each in (*files, *stage.held_out.values())]
    paths += [path for each in paths[: len(files)] for path in read_automaton(each).imports]
    inputs = {
        "model": cache.digests.of_folder(folder),
        "files": cache.digests.of_files([text, *paths, *filter(None, [phones])]),
        "stage": asdict(stage) | {"source": None, "decode": None},
        "run": [has_graph, run.graph.max_arcs, asdict(run.estimate_lm), asdict(run.lang)],
    }
    return cache.step(f"{name} graph", _VERSION, inputs, work)


def read_lists(
    name: str, stage: WordsStageConfig
) -> tuple[dict[str, Automaton], dict[str, set[str]]]:
    """The classes, and the matching forms of each one's held-out words."""
    classes = {n: _read(f"stages.{name}.classes.{n}", each) for n, each in stage.classes.items()}
    return classes, {n: set(map(matching_form, each)) for n, each in _held_out(stage).items()}


def unknown_scores(stage: WordsStageConfig, built: Artifact, decoded: Artifact) -> Fields:
    spoken, heard = (read_transcripts(decoded.folder / name) for name in ("ref.txt", "hyp.txt"))
    known = (word for _, word in read_lines(built.folder / VOCABULARY_FILE))
    return score_unknown(spoken, heard, known, _held_out(stage))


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


def _from_text(
    path: Path, classes: dict[str, Automaton], lexicon: Lexicon, run: RunConfig
) -> tuple[NgramModel, dict[str, Automaton]]:
    text = read_transcript_text([path], lexicon, run.lang, keeps_unknown=bool(classes))
    text, classes = with_classes(text, classes) if classes else (text, classes)
    return estimate_within_size(text, run.estimate_lm), classes


def _from_arpa(
    path: Path, classes: dict[str, Automaton], lexicon: Lexicon
) -> tuple[NgramModel, dict[str, Automaton]]:
    """The file's model. If it has none of the classes, it gets them by merging their words."""
    lm = read_arpa(path)
    has_them = not classes or with_class_tokens(lm, classes, lexicon)[1]
    return (lm, classes) if has_them else classify(lm, classes)


def _without_words(model: Model, words: set[str]) -> Model:
    if not words:
        return model
    kept = (x for x in model.language.lexicon.pronunciations if matching_form(x.word) not in words)
    return replace(model, language=with_lexicon(model.language, Lexicon(kept)))


def _save(model: Model, space: SearchSpace, folder: Path) -> None:
    save_model(model, folder / MODEL_FOLDER)
    (folder / WORDS_FOLDER).mkdir()
    save_search_space(space, folder / WORDS_FOLDER)
    assert space.lm is not None
    symbols, words = space.lm.symbols, model.language.lexicon.words
    is_known = symbols[1 : len(words) + 1] == 1 + np.arange(len(words))
    terms = space.classes.language.terms.values() if space.classes else ()
    known = {
        *(words[i] for i in np.flatnonzero(is_known)),
        *(t.text for t in terms if t.role == WORD),
    }
    write_text(folder / VOCABULARY_FILE, "".join(f"{word}\n" for word in sorted(known)))
