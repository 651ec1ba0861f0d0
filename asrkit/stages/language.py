"""The step that reads the lexicon."""

from dataclasses import asdict
from pathlib import Path

from asrkit.errors import require
from asrkit.lang.dictionary import read_dictionary
from asrkit.lang.language import Language
from asrkit.lang.lexicon import Lexicon, Pronunciation
from asrkit.lang.phones import PhoneSet
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.recognizer.folder import (
    save_language,
)
from asrkit.stages.config import LangConfig

_LEXICON_VERSION = 1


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
