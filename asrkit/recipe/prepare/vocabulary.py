"""The step that makes a lexicon fit a corpus: from graphemes, or by predicting what it lacks."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

from asrkit.errors import require, some_of
from asrkit.g2p.graphemes import grapheme_lexicon
from asrkit.g2p.missing import pronounce_missing
from asrkit.io.atomic import write_text
from asrkit.io.stored import Format
from asrkit.io.text import matching_form, read_lines
from asrkit.lang.dictionary import read_dictionary
from asrkit.lang.lexicon import Lexicon, Pronunciation
from asrkit.lang.normalization import Normalizer, is_tag
from asrkit.lm.arpa import read_arpa
from asrkit.model.folder import save_language
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.ranks.world import is_leader
from asrkit.recipe.prepare.language import build_language
from asrkit.training.config import LangConfig

logger = logging.getLogger(__name__)

_VERSION = 2
PREDICTED_FILE, UNKNOWN_FILE = "predicted.txt", "unknown.txt"
_SUMMARY, _SUMMARY_FILE = Format("asrkit-vocabulary", 1), "summary.json"
_MAX_UNKNOWN_SHARE = _SUSPECT_PREDICTED_SHARE = 0.5  # of the running words


class Sources(NamedTuple):
    """Where words come from. No test set belongs among the `transcripts`."""

    dictionary: Path | None
    fillers: Path | None
    transcripts: list[Path]
    lm: Path | None


def read_words(path: Path, lexicon: Lexicon, normalize: bool) -> Iterator[tuple[str, list[str]]]:
    """From lines of `id word word ...`: each id, and its words as the lexicon spells them."""

    def plain(text: str) -> list[str]:
        found = ((token, lexicon.find(token)) for token in text.split())
        return [lexicon.words[word - 1] if word else token for token, word in found]

    split: Callable[[str], list[str]] = Normalizer(lexicon) if normalize else plain
    for _, line in read_lines(path):
        utterance, _, text = line.partition(" ")
        yield utterance, split(text)


def prepare_vocabulary(cache: Cache, sources: Sources, config: LangConfig) -> Artifact:
    """Like `prepare_language`. It also lists the words that were predicted, or could not be."""

    def work(workspace: Workspace) -> None:
        given, noises = _read_entries(sources)
        lexicon, counts = Lexicon([*given, *noises]), Counter[str]()
        for path in sources.transcripts:
            for _, words in read_words(path, lexicon, config.normalize):
                counts.update(words)
        spoken = {word: count for word, count in counts.most_common() if not is_tag(word)}
        require(spoken, "the training transcripts have no words. Write down what is said.")
        missing = [word for word in spoken if not lexicon.find_word(word)]
        new = _pronounce(Lexicon(given), missing, sources.lm, config)
        require(given or new, "the training transcripts have no letters. Give a lexicon.")
        lexicon = Lexicon([*given, *noises, *new])
        unknown = {word: n for word, n in counts.most_common() if not lexicon.find_word(word)}
        unspelt = [word for word in unknown if word in spoken]
        require(
            sum(map(spoken.__getitem__, unspelt)) <= _MAX_UNKNOWN_SHARE * sum(spoken.values()),
            f"{sources.dictionary}: most words of the transcripts are not in it, and cannot be "
            f"predicted from it: {some_of(unspelt)}. Check that it is for the same language and "
            "script. Add those words, or give no lexicon to train on graphemes.",
        )
        # A noise that nothing trains would match any speech.
        settings = config if unknown else replace(config, unknown_word=None)
        source = sources.dictionary or "the lexicon of graphemes"
        save_language(build_language([*given, *new], noises, settings, source), workspace.folder)
        predicted = [] if config.graphemes else new
        _write_lists(workspace.folder, predicted, unknown)
        summary = {
            "predicted": [entry.word for entry in predicted],
            "missing_share": sum(map(spoken.__getitem__, missing)) / sum(spoken.values()),
            "unknown": unspelt,
            "numbers": [w for w in missing if config.graphemes and any(map(str.isdigit, w))],
        }
        _SUMMARY.write_json(workspace.folder / _SUMMARY_FILE, summary)

    files = {
        name: paths and cache.digests.of_files(paths if isinstance(paths, list) else [paths])
        for name, paths in sources._asdict().items()
    }
    return cache.step("vocabulary", _VERSION, {**files, **asdict(config)}, work)


def tell_of_new_words(vocabulary: Artifact, predictions: Path, unknowns: Path) -> None:
    """The paths are those of the published lists. A run that is up to date says it again."""
    if not is_leader():
        return
    summary = _SUMMARY.read_json(vocabulary.folder / _SUMMARY_FILE)
    if predicted := summary["predicted"]:
        logger.info(
            "words that the lexicon lacks: %d (%s). Their predicted pronunciations are in %s",
            *(len(predicted), some_of(predicted), predictions),
        )
        if summary["missing_share"] > _SUSPECT_PREDICTED_SHARE:
            logger.warning(
                "the lexicon lacks %.0f%% of the running words. Check that it is for this "
                "language. Graphemes may do better: give no lexicon.",
                100 * summary["missing_share"],
            )
    if unknown := summary["unknown"]:
        logger.warning(
            "words with no pronunciation, which cannot be recognised: %d (%s), listed in %s. "
            "Write them out as they were said, or add them to the lexicon.",
            *(len(unknown), some_of(unknown), unknowns),
        )
    if numbers := summary["numbers"]:
        logger.warning(
            "each digit is trained as one sound in %s. Write numbers out as they were said.",
            some_of(numbers),
        )


def _read_entries(sources: Sources) -> tuple[list[Pronunciation], list[Pronunciation]]:
    """Words, and noises. A dictionary may hold both, as in `<unk> spn`."""
    entries = read_dictionary(sources.dictionary) if sources.dictionary else []
    noises = read_dictionary(sources.fillers) if sources.fillers else []
    noises += filter(_is_noise, entries)
    return [entry for entry in entries if not _is_noise(entry)], noises


def _is_noise(entry: Pronunciation) -> bool:
    return is_tag(entry.word) or entry.phones in (("sil",), ("spn",))


def _pronounce(
    lexicon: Lexicon, missing: list[str], lm: Path | None, config: LangConfig
) -> list[Pronunciation]:
    """Entries for the transcripts' missing words, and then for the language model's."""
    if not (config.graphemes or config.pronounce_missing):
        return []
    written = read_arpa(lm).vocabulary if lm else []
    others = [word.lower() for word in written if not (is_tag(word) or lexicon.find_word(word))]
    words = _distinct([*missing, *others])
    if not config.graphemes:
        return _in_case_of(lexicon, pronounce_missing(lexicon, words))
    heard = {phone for entry in grapheme_lexicon(missing) for phone in entry.phones}
    return [entry for entry in grapheme_lexicon(words) if heard.issuperset(entry.phones)]


def _distinct(words: Iterable[str]) -> list[str]:
    first: dict[str, str] = {}
    for word in words:
        first.setdefault(matching_form(word), word)
    return list(first.values())


def _in_case_of(lexicon: Lexicon, entries: list[Pronunciation]) -> list[Pronunciation]:
    """In capitals if the lexicon is, so that transcripts do not mix the two."""
    if 2 * sum(map(str.isupper, lexicon.words)) <= len(lexicon.words):
        return entries
    return [
        each._replace(word=each.word.upper())
        if matching_form(each.word.upper()) == matching_form(each.word)
        else each
        for each in entries
    ]


def _write_lists(folder: Path, predicted: Sequence[Pronunciation], unknown: dict[str, int]) -> None:
    """The commonest words come first, as those are the ones worth checking."""
    lines = (f"{entry.word} {' '.join(entry.phones)}\n" for entry in predicted)
    write_text(folder / PREDICTED_FILE, "".join(lines))
    write_text(folder / UNKNOWN_FILE, "".join(f"{word} {n}\n" for word, n in unknown.items()))
