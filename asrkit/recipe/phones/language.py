"""The step that makes each phone of the training transcripts a word."""

import logging
from dataclasses import replace
from pathlib import Path

from asrkit.errors import require, some_of
from asrkit.lang.language import Language
from asrkit.lang.lexicon import Lexicon, Pronunciation
from asrkit.lang.phones import PhoneSet
from asrkit.model.folder import load_language, save_language
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.ranks.world import is_leader
from asrkit.recipe.config import RunConfig
from asrkit.scoring.transcripts import read_tokens
from asrkit.training.config import LangConfig

logger = logging.getLogger(__name__)

_VERSION = 1
# Pauses are in the transcripts and the n-gram. One that is not must be very plain to be found.
_UNWRITTEN_PAUSE_PROBABILITY = 1e-6
_MOST_PHONES = 400


def on_phones(config: RunConfig, silences: list[str]) -> RunConfig:
    """The settings for a corpus whose transcripts are phones, or have become phones."""
    return replace(
        config,
        lang=LangConfig(silences, _UNWRITTEN_PAUSE_PROBABILITY),
        phones=replace(config.phones, aligned_by=None),
        estimate_lm=replace(config.estimate_lm, enabled=True),
    )


def check_are_phones(transcripts: Path) -> None:
    count = len(_tokens_of([transcripts]))
    require(
        count <= _MOST_PHONES,
        f"the training transcripts have {count:,} different tokens, so they seem to be words and "
        "not phones. Name a stage to align them with, as in phones.aligned_by=tri3.",
    )


def prepare_phone_language(cache: Cache, transcripts: list[Path], config: RunConfig) -> Artifact:
    """Every phone has the one position of a one-phone word, so no tree can ask about words."""
    lang = config.lang

    def work(workspace: Workspace) -> None:
        names = _tokens_of(transcripts)
        require(
            set(names) - set(lang.silence_phones),
            "the training transcripts have no phones. Write down what is said.",
        )
        pause, *noises = lang.silence_phones
        silences = [pause, *(name for name in noises if name in names)]
        lexicon = Lexicon(Pronunciation(name, (name,)) for name in names)
        phones = PhoneSet.with_positions(names, silences)
        save_language(Language(lexicon, phones, lang.silence_probability), workspace.folder)

    inputs = {
        "transcripts": cache.digests.of_files(transcripts),
        "silence": [lang.silence_phones, lang.silence_probability],
    }
    language = cache.step("phones", _VERSION, inputs, work)
    unheard = config.phones.fold.keys() - load_language(language.folder).lexicon.words
    if unheard and is_leader():
        logger.warning(
            "phones.fold names %s, which the training transcripts never have.",
            some_of(sorted(unheard), 10),
        )
    return language


def _tokens_of(transcripts: list[Path]) -> list[str]:
    return sorted(
        set[str]().union(*(x for path in transcripts for x in read_tokens(path).values()))
    )
