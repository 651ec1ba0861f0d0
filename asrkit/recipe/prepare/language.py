"""The steps that read the lexicon, and language models over its words."""

from dataclasses import asdict
from pathlib import Path

from asrkit.errors import require
from asrkit.lang.dictionary import read_dictionary
from asrkit.lang.language import Language
from asrkit.lang.lexicon import Lexicon, Pronunciation
from asrkit.lang.phones import PhoneSet
from asrkit.lm.lookup import read_lm_table, save_lm_table
from asrkit.model.folder import LM_FILE, load_language, save_language
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.training.config import LangConfig

_LEXICON_VERSION, _LM_VERSION = 2, 1


def prepare_language(
    cache: Cache, dictionary: Path, fillers: Path | None, config: LangConfig
) -> Artifact:
    """`fillers` is a dictionary of noises, whose phones count as silence unless words use them."""

    def work(workspace: Workspace) -> None:
        entries, noises = read_dictionary(dictionary), read_dictionary(fillers) if fillers else []
        require(entries, f"{dictionary}: it has no words. Give a dictionary with lexicon=FILE.")
        save_language(build_language(entries, noises, config, dictionary), workspace.folder)

    files = cache.digests.of_files(filter(None, [dictionary, fillers]))
    return cache.step("lexicon", _LEXICON_VERSION, {"files": files, **asdict(config)}, work)


def build_language(
    entries: list[Pronunciation],
    noises: list[Pronunciation],
    config: LangConfig,
    source: Path | str,
) -> Language:
    lexicon = Lexicon([*entries, *noises])
    spoken = {phone for entry in entries for phone in entry.phones}
    unknown, noise = config.unknown_word, config.unknown_phone
    if unknown and noise and not lexicon.find_word(unknown):
        lexicon = Lexicon([*lexicon.pronunciations, Pronunciation(unknown, (noise,))])
    silences = [*config.silence_phones, *(p for p in lexicon.phones if p not in spoken)]
    phones = PhoneSet.with_positions(lexicon.phones, list(dict.fromkeys(silences)))
    require(
        config.unknown_word is None or lexicon.find_word(config.unknown_word),
        f'{source}: it lacks "{config.unknown_word}", which is lang.unknown_word. '
        "Set lang.unknown_phone=SPN, or add the word with a phone that is listed in "
        "lang.silence_phones.",
    )
    return Language(lexicon, phones, config.silence_probability)


def prepare_lm(cache: Cache, name: str, arpa: Path, language: Artifact) -> Artifact:
    """Leaves the model as a table over the lexicon's words."""

    def work(workspace: Workspace) -> None:
        table = read_lm_table(arpa, load_language(language.folder).lexicon)
        save_lm_table(table, workspace.folder / LM_FILE)

    inputs = {"lm": cache.digests.of_files([arpa]), "language": language.digest}
    return cache.step(name, _LM_VERSION, inputs, work)
