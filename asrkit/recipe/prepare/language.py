"""The steps that make a run's lexicon and phones: as given, fitted to the corpus, or of phones."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from asrkit.errors import require, some_of
from asrkit.g2p.graphemes import grapheme_lexicon
from asrkit.g2p.missing import Guess, espeak_lexicon, pronounce_missing, with_numerals
from asrkit.io.atomic import write_text
from asrkit.io.stored import Format
from asrkit.io.text import matching_form, read_lines
from asrkit.lang.dictionary import read_dictionary
from asrkit.lang.language import Language
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.normalization import Normalizer, is_tag
from asrkit.lang.numerals import likely_language
from asrkit.lang.phones import PhoneSet
from asrkit.lang.pronunciations import Pronunciation
from asrkit.lm.arpa import read_arpa
from asrkit.model.folder import load_language, save_language
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.recipe.config import RunConfig
from asrkit.scoring.transcripts import read_tokens
from asrkit.training.config import LangConfig

logger = logging.getLogger(__name__)

_LEXICON_VERSION, _VOCABULARY_VERSION, _PHONES_VERSION = 2, 3, 1
PREDICTED_FILE, UNKNOWN_FILE = "predicted.txt", "unknown.txt"
_SUMMARY, _SUMMARY_FILE = Format("asrkit-vocabulary", 1), "summary.json"
_MAX_UNKNOWN_SHARE = _SUSPECT_PREDICTED_SHARE = 0.5  # of the running words
# Pauses are in the transcripts and the n-gram. One that is not must be very plain to be found.
_UNWRITTEN_PAUSE_PROBABILITY = 1e-6
_MOST_PHONES = 400


def prepare_language(
    cache: Cache, dictionary: Path, fillers: Path | None, config: LangConfig
) -> Artifact:
    """A dictionary's language. The phones of `fillers` count as silence unless words use them."""

    def work(workspace: Workspace) -> None:
        entries, noises = read_dictionary(dictionary), read_dictionary(fillers) if fillers else []
        require(entries, f"{dictionary}: it has no words. Give a dictionary with lexicon=FILE.")
        save_language(_build_language(entries, noises, config, dictionary), workspace.folder)

    files = cache.digests.of_files(filter(None, [dictionary, fillers]))
    return cache.step("lexicon", _LEXICON_VERSION, {"files": files, **asdict(config)}, work)


def _build_language(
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
    return Language(lexicon, phones, config.silence_probability, code=config.language)


class WordSources(NamedTuple):
    """Where words come from. No test set belongs among the `transcripts`."""

    dictionary: Path | None
    fillers: Path | None
    transcripts: list[Path]
    lm: Path | None


def read_spelled(path: Path, lexicon: Lexicon, normalize: bool) -> Iterator[tuple[str, list[str]]]:
    """The id of each line of `id word word ...`, and its words as the lexicon spells them."""

    def plain(text: str) -> list[str]:
        found = ((token, lexicon.find(token)) for token in text.split())
        return [lexicon.words[word - 1] if word else token for token, word in found]

    split: Callable[[str], list[str]] = Normalizer(lexicon) if normalize else plain
    for _, line in read_lines(path):
        utterance, _, text = line.partition(" ")
        yield utterance, split(text)


def prepare_vocabulary(cache: Cache, sources: WordSources, config: LangConfig) -> Artifact:
    """A language that has the corpus's words, and lists of those predicted and those unknown."""

    def work(workspace: Workspace) -> None:
        given, noises = _read_entries(sources)
        lexicon, counts = Lexicon([*given, *noises]), Counter[str]()
        for path in sources.transcripts:
            for _, words in read_spelled(path, lexicon, config.normalize):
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
        save_language(_build_language([*given, *new], noises, settings, source), workspace.folder)
        predicted = [] if config.graphemes else new
        digits = (e.word for e in new if config.graphemes and any(map(str.isdigit, e.phones)))
        _write_lists(workspace.folder, predicted, unknown)
        summary = {
            "predicted": list(dict.fromkeys(entry.word for entry in predicted if given)),
            "missing_share": sum(map(spoken.__getitem__, missing)) / sum(spoken.values()),
            "unknown": unspelt,
            "numbers": [word for word in digits if word in spoken],
        }
        _SUMMARY.write_json(workspace.folder / _SUMMARY_FILE, summary)

    files = {
        name: paths and cache.digests.of_files(paths if isinstance(paths, list) else [paths])
        for name, paths in sources._asdict().items()
    }
    return cache.step("vocabulary", _VOCABULARY_VERSION, {**files, **asdict(config)}, work)


def tell_of_new_words(vocabulary: Artifact, predictions: Path, unknowns: Path) -> None:
    """Log what the published lists at those paths hold, in a run that is up to date too."""
    summary = _SUMMARY.read_json(vocabulary.folder / _SUMMARY_FILE)
    if predicted := summary["predicted"]:
        logger.info(
            "words that the lexicon lacks: %d (%s). Their predicted pronunciations are in %s",
            len(predicted),
            some_of(predicted),
            predictions,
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
            len(unknown),
            some_of(unknown),
            unknowns,
        )
    if numbers := summary["numbers"]:
        logger.warning(
            "each digit is trained as one sound in %s. Give --language, or write numbers out.",
            some_of(numbers),
        )


def _read_entries(sources: WordSources) -> tuple[list[Pronunciation], list[Pronunciation]]:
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
    guess: Guess = partial(pronounce_missing, lexicon)
    if config.graphemes:
        guess = grapheme_lexicon
    elif config.language and not lexicon.words:
        guess = partial(espeak_lexicon, language=config.language)
    elif not config.pronounce_missing:
        return []
    written, spoken = read_arpa(lm).vocabulary if lm else [], set(missing)
    others = [word.lower() for word in written if not (is_tag(word) or lexicon.find_word(word))]

    def language() -> str | None:
        return config.language or likely_language(lambda x: x in spoken or lexicon.find_word(x))

    entries = with_numerals(lexicon, _distinct([*missing, *others]), guess, language)
    if lexicon.words:
        return _in_case_of(lexicon, entries)
    heard = {phone for entry in entries if entry.word in spoken for phone in entry.phones}
    return [entry for entry in entries if heard.issuperset(entry.phones)]


def _distinct(words: Iterable[str]) -> list[str]:
    first: dict[str, str] = {}
    for word in words:
        first.setdefault(matching_form(word), word)
    return list(first.values())


def _in_case_of(lexicon: Lexicon, entries: list[Pronunciation]) -> list[Pronunciation]:
    """The entries in capitals if the lexicon is, so that transcripts do not mix the two."""
    if 2 * sum(map(str.isupper, lexicon.words)) <= len(lexicon.words):
        return entries
    return [
        each._replace(word=each.word.upper())
        if matching_form(each.word.upper()) == matching_form(each.word)
        else each
        for each in entries
    ]


def _write_lists(folder: Path, predicted: Sequence[Pronunciation], unknown: dict[str, int]) -> None:
    """Write both lists with the commonest words first, as those are the ones worth checking."""
    lines = (f"{entry.word} {' '.join(entry.phones)}\n" for entry in predicted)
    write_text(folder / PREDICTED_FILE, "".join(lines))
    write_text(folder / UNKNOWN_FILE, "".join(f"{word} {n}\n" for word, n in unknown.items()))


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
    """A language whose words are phones. All have one position, so no tree can ask about words."""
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
    language = cache.step("phones", _PHONES_VERSION, inputs, work)
    unheard = config.phones.fold.keys() - load_language(language.folder).lexicon.words
    if unheard:
        logger.warning(
            "phones.fold names %s, which the training transcripts never have.",
            some_of(sorted(unheard), 10),
        )
    return language


def _tokens_of(transcripts: list[Path]) -> list[str]:
    return sorted(
        set[str]().union(*(x for path in transcripts for x in read_tokens(path).values()))
    )
