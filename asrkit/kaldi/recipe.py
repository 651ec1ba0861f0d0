"""What a recipe needs of a dict or lang directory: a lexicon, and overrides."""

import logging
from pathlib import Path

from asrkit.errors import some_of
from asrkit.io.atomic import write_text
from asrkit.kaldi.files import find_file
from asrkit.kaldi.lang import Lang
from asrkit.kaldi.lexicon_fst import USUAL_PAUSE
from asrkit.kaldi.phones import split_mark
from asrkit.kaldi.tokens import Tokens
from asrkit.kaldi.topology import read_topologies
from asrkit.lang.dictionary import read_dictionary
from asrkit.pipeline.recipes import quoted

logger = logging.getLogger(__name__)


def write_lexicon(lang: Lang, path: Path) -> None:
    """Every line has its probability, so that no phone can be taken for one."""
    entries = lang.lexicon.pronunciations
    lines = (f"{word} {float(chance)!r} {' '.join(phones)}\n" for word, phones, chance in entries)
    write_text(path, "".join(lines))
    if changed := sorted({entry.word for entry in set(entries) - set(read_dictionary(path))}):
        logger.warning(
            "%s: %d words will be read otherwise, as parts of them look like comments or marks "
            "such as (2). Respell them if they matter: %s",
            *(lang.folder, len(changed), some_of(changed)),
        )


def overrides(lang: Lang) -> list[str]:
    """As `key=value`, each without spaces."""
    silences = ",".join(map(quoted, lang.silences))
    settings: dict[str, object] = {"lang.silence_phones": f"[{silences}]"}
    if lang.silence_probability != USUAL_PAUSE:
        settings["lang.silence_probability"] = lang.silence_probability
    if lang.unknown_word is not None:
        settings["lang.unknown_word"] = quoted(lang.unknown_word)
    return [f"{key}={value}" for key, value in (settings | _state_counts(lang)).items()]


def _state_counts(lang: Lang) -> dict[str, int]:
    """Recipes have one number of states for speech, and one for silence."""
    path = find_file(lang.folder, "topo")
    if path is None or lang.phones is None:
        return {}
    counts: dict[str, set[int]] = {"hmm.states": set(), "hmm.silence_states": set()}
    for phone, topology in read_topologies(Tokens(path)).items():
        symbol = lang.phones.name(phone, path)
        is_silence = symbol in lang.silences or split_mark(symbol)[0] in lang.silences
        counts["hmm.silence_states" if is_silence else "hmm.states"].add(len(topology))
    for key, sizes in counts.items():
        if len(sizes) > 1:
            logger.warning("%s: its HMMs differ in length, so %s is left as it is.", path, key)
    return {key: min(sizes) for key, sizes in counts.items() if len(sizes) == 1}
