"""Pronouncing the words that a lexicon lacks, in that lexicon's phones and conventions."""

import hashlib
import json
import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import chain
from operator import attrgetter

from asrkit.errors import AsrkitError, require
from asrkit.g2p import espeak
from asrkit.g2p.graphemes import grapheme_lexicon, graphemes, is_markup
from asrkit.g2p.model import G2pConfig, G2pModel, examples_in, train_g2p
from asrkit.io.stored import Format
from asrkit.io.user_cache import load_entry, store_entry, user_cache
from asrkit.lang.language import Language
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.numerals import are_alike, has_number_words, is_numeral, likely_language, readings
from asrkit.lang.pronunciations import Pronunciation

logger = logging.getLogger(__name__)

Guess = Callable[[Iterable[str]], list[Pronunciation]]

MIN_CACHED_EXAMPLES = 2000  # fewer train in a moment, and would push larger models out

_FORMAT = Format("asrkit-g2p", 1)  # a new version for each change in what a lexicon gives
_SAMPLED_ENTRIES = 200


def guess_pronunciations(language: Language, words: Sequence[str]) -> list[Pronunciation]:
    """For words that a trained model lacks, in the way that its lexicon was made, or else by G2P.

    A numeral gets an entry for each reading. Those with phones it lacks are left out.
    """
    if not words:
        return []
    lexicon, code = language.lexicon, language.code
    guess: Guess = partial(pronounce_missing, lexicon)
    if _has_graphemes(language):
        guess = grapheme_lexicon
    elif code and _is_by_espeak(lexicon, code):
        guess = partial(_by_espeak, language)
    entries = with_numerals(
        lexicon, words, guess, lambda: code or likely_language(lexicon.find_word)
    )
    phones = set(language.phones.names)
    return [entry for entry in entries if phones.issuperset(entry.phones)]


def in_language(language: Language, code: str) -> Language:
    """The same lexicon, known to be of that language. One that is plainly of another is refused."""
    own = language.code or likely_language(language.lexicon.find_word)
    require(
        own is None or are_alike(own, code),
        f"this model is for the language {own}, so it lacks the sounds of {code}. Train one with: "
        f"asrkit train CORPUS --language {code} --out DIR",
    )
    if not has_number_words(code):
        espeak.spoken_phones([], code)  # which names one that it lacks too
    return replace(language, code=code)


def with_numerals(
    lexicon: Lexicon, words: Sequence[str], guess: Guess, language: Callable[[], str | None]
) -> list[Pronunciation]:
    """The entries that `guess` gives the words, but that a numeral is said as its readings are."""
    numerals = [word for word in words if is_numeral(word) and not is_markup(word)]
    code = language() if numerals else None
    read = {word: found for word in numerals if code and (found := readings(word, code))}
    parts = {part: lexicon.find_word(part) for each in read.values() for x in each for part in x}
    missing = [part for part, number in parts.items() if number is None]
    guessed = {e.word: e for e in guess([*(x for x in words if x not in read), *missing])}
    sounds = {part: guessed[part].phones for part in missing if part in guessed}
    for part, number in parts.items():
        if number is not None:
            own = (lexicon.pronunciations[row] for row in lexicon.rows_of(number))
            sounds[part] = max(own, key=attrgetter("probability")).phones
    entries = []
    for word in dict.fromkeys(words):
        said = [each for each in read.get(word, ()) if all(part in sounds for part in each)]
        ways = dict.fromkeys(tuple(chain(*map(sounds.__getitem__, each))) for each in said)
        entries += [Pronunciation(word, phones, 1 / rank) for rank, phones in enumerate(ways, 1)]
        entries += [guessed[word]] if word in guessed and word not in read else []
    return entries


def espeak_lexicon(words: Iterable[str], language: str) -> list[Pronunciation]:
    """An entry for each distinct word that is no markup, in order."""
    spelled = [entry.word for entry in grapheme_lexicon(words)]
    spoken = zip(spelled, espeak.spoken_phones(spelled, language), strict=True)
    return [Pronunciation(word, phones) for word, phones in spoken if phones]


@lru_cache(maxsize=1)
def _is_by_espeak(lexicon: Lexicon, language: str) -> bool:
    """Whether eSpeak NG says most of the lexicon's words as that does."""
    if all(map(str.isascii, lexicon.phones)):
        return False
    if not espeak.is_installed():
        logger.warning("new words may be pronounced better after: pip install 'asrkit[languages]'")
        return False
    sample = _sample(lexicon)
    try:
        own = {entry[:2] for entry in espeak_lexicon((e.word for e in sample), language)}
    except AsrkitError:  # it lacks the language, so it did not make the lexicon
        return False
    return 2 * sum(entry[:2] in own for entry in sample) > len(sample)


def _by_espeak(language: Language, words: Iterable[str]) -> list[Pronunciation]:
    """G2P has those that would need a phone which the training speech lacked."""
    entries, phones = espeak_lexicon(words, str(language.code)), set(language.phones.names)
    foreign = [entry.word for entry in entries if not phones.issuperset(entry.phones)]
    kept = [entry for entry in entries if phones.issuperset(entry.phones)]
    return kept + pronounce_missing(language.lexicon, foreign)


def _has_graphemes(language: Language) -> bool:
    spoken = (e for e in _sample(language.lexicon) if e.phones[0] not in language.phones.silences)
    return all(entry.phones == graphemes(entry.word) for entry in spoken)


def _sample(lexicon: Lexicon) -> list[Pronunciation]:
    some = lexicon.pronunciations[:: len(lexicon.pronunciations) // _SAMPLED_ENTRIES + 1]
    return [entry for entry in some if not is_numeral(entry.word)] or list(some)


def pronounce_missing(lexicon: Lexicon, words: Iterable[str]) -> list[Pronunciation]:
    """An entry for each distinct word that `lexicon.find` misses, in order and as it was spelled.

    Left out are markup such as `[noise]`, bare punctuation, and words with a letter or digit that
    no word of the lexicon has. A model is trained only if a word needs it, and is then cached.
    """
    missing = [word for word in dict.fromkeys(words) if lexicon.find(word) is None]
    missing = [entry.word for entry in grapheme_lexicon(missing)]
    if not missing or (model := _model_of(lexicon)) is None:
        return []
    pronounced = zip(missing, model.pronounce(missing), strict=True)
    return [Pronunciation(word, phones) for word, phones in pronounced if phones]


@lru_cache(maxsize=1)
def _model_of(lexicon: Lexicon) -> G2pModel | None:
    """Kept, as finding a large lexicon's model on disk takes longer than aligning an utterance."""
    examples = examples_in(e for e in lexicon.pronunciations if not is_numeral(e.word))
    return cached_model(examples, "pronounce") if examples else None


def cached_model(examples: list[tuple[str, tuple[str, ...]]], purpose: str) -> G2pModel:
    config = G2pConfig()
    if len(examples) < MIN_CACHED_EXAMPLES:
        return train_g2p(examples, config)
    recipe = json.dumps([_FORMAT.version, vars(config), examples])
    folder, key = user_cache("g2p"), hashlib.sha256(recipe.encode()).hexdigest()
    if arrays := load_entry(folder, key, _FORMAT):
        return G2pModel.from_arrays(arrays)
    logger.info("Learning to %s new words from %s entries.", purpose, f"{len(examples):,}")
    model = train_g2p(examples, config)
    store_entry(folder, key, _FORMAT, model.to_arrays())
    return model
