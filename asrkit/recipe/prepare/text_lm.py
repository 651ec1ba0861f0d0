"""The step that estimates a language model from a corpus's transcripts."""

from array import array
from dataclasses import asdict
from pathlib import Path

import numpy as np

from asrkit.lang.lexicon import Lexicon
from asrkit.lm.arpa_writer import write_arpa
from asrkit.lm.estimation import EstimationConfig, estimate
from asrkit.lm.ngram import NgramModel
from asrkit.lm.pruning import prune
from asrkit.lm.sentences import END_ID, SPECIAL_WORDS, START_ID, UNKNOWN_ID, Sentences
from asrkit.model.folder import load_language
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.recipe.config import EstimateLmConfig, RunConfig
from asrkit.recipe.prepare.vocabulary import read_words
from asrkit.training.config import LangConfig

_VERSION = 1
ARPA_FILE = "lm.arpa.gz"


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
    return cache.step(name, _VERSION, inputs, work).folder / ARPA_FILE


def read_transcript_text(
    transcripts: list[Path], lexicon: Lexicon, lang: LangConfig, keeps_unknown: bool = False
) -> Sentences:
    """Spelled as in the lexicon. Words that it lacks are kept only for classes to take."""
    ids, tokens = {word: index for index, word in enumerate(SPECIAL_WORDS)}, array("i")
    stand_in = lang.unknown_word and lexicon.find_word(lang.unknown_word)
    unknown = ids.setdefault(lexicon.words[stand_in - 1], len(ids)) if stand_in else UNKNOWN_ID
    for path in transcripts:
        for _, words in read_words(path, lexicon, lang.normalize):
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
