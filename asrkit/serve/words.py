"""The words that a client's config asks for. Nothing in a config is ever taken for a path."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from asrkit.errors import require
from asrkit.graph.classes.tags import word_form
from asrkit.io.text import matching_form
from asrkit.lang.terms import UNKNOWN, class_token
from asrkit.lm.estimation import EstimationConfig, estimate
from asrkit.lm.grammars import parse_automaton
from asrkit.lm.grammars.automaton import Automaton
from asrkit.lm.grammars.lists import list_of
from asrkit.lm.sentences import sentences_of
from asrkit.recognizer.recognizer import Recognizer

UNKNOWN_IN_VOSK = "[unk]"

_UNKNOWN_SHARE = 0.1
_NEW = "NEW_WORDS"  # the class of those that the lexicon lacks, which get predicted pronunciations
HIDDEN = None, _NEW  # classes that a client has not named


class Words(NamedTuple):
    """The keys of a config, as the client gave them."""

    phrase_list: Any = None
    grammar: Any = None
    classes: Any = None
    reject: float = 0.0

    def changed(self, config: Mapping[str, Any]) -> "Words":
        given = {key: config[key] for key in self._fields[:-1] if key in config}
        words = Words(**given) if given else self
        reject = config.get("reject", words.reject) or 0.0
        return words._replace(reject=as_number("reject", reject, 0, 0.99))


def as_number(key: str, given: Any, low: float, high: float) -> float:
    try:
        value = float(given)  # some clients send strings
    except (TypeError, ValueError, OverflowError):
        value = math.nan
    require(low <= value <= high, f"{key} must be a number from {low} to {high}.")
    return value


def with_words(recognizer: Recognizer, asked: Words, usual: Mapping[str, Automaton]) -> Recognizer:
    """`usual` has the classes that the server fills."""
    phrases, grammar, classes, reject = asked
    require(not (phrases and grammar), "give either phrase_list or grammar, and not both.")
    require(grammar or not reject, "reject needs a grammar of the client's own. Give one too.")
    require(isinstance(classes or {}, dict), "classes must map each name to its entries.")
    filled = {name: _automaton(x, f"the class {name}") for name, x in (classes or {}).items()}
    if phrases:
        recognizer = _with_phrases(recognizer, phrases)
    elif grammar is not None:
        words = _automaton(grammar, "the grammar")
        recognizer = recognizer.with_grammar(words, reject=reject)
        filled = {name: x for name, x in usual.items() if class_token(name) in words.lines} | filled
    for name, entries in filled.items():
        recognizer = recognizer.with_class(name, entries)
    return recognizer


def _with_phrases(recognizer: Recognizer, phrases: Any) -> Recognizer:
    """A bigram model of the phrases, as Vosk makes. So their words may come in any order."""
    require(
        isinstance(phrases, list) and all(isinstance(each, str) for each in phrases),
        "phrase_list must be a list of strings.",
    )
    rows = [[word for word in phrase.split() if any(map(str.isalnum, word))] for phrase in phrases]
    known = {matching_form(word) for word in recognizer.word_ids()} | {UNKNOWN_IN_VOSK}
    new = {word for row in rows for word in row if word_form(word) not in known} - known
    tokens = dict.fromkeys(new, class_token(_NEW)) | {UNKNOWN_IN_VOSK: UNKNOWN}
    lines = (" ".join(tokens.get(x) or word_form(x) for x in row) for row in rows if row)
    lm = estimate(sentences_of([("phrase_list", lines)]), EstimationConfig(order=2))[0]
    share = _UNKNOWN_SHARE * any(UNKNOWN_IN_VOSK in row for row in rows)
    recognizer = recognizer.with_lm(lm, slots=[_NEW] * bool(new), unknown=share)
    return (
        recognizer.with_class(_NEW, _automaton(sorted(new), "phrase_list")) if new else recognizer
    )


def _automaton(given: Any, name: str) -> Automaton:
    require(
        isinstance(given, str | list | dict),
        f"{name} must be the text of a grammar, a list of phrases, or phrases with weights.",
    )
    is_text = isinstance(given, str)
    automaton = parse_automaton(given, name, may_import=False) if is_text else list_of(given, name)
    automaton.may_guess = True
    return automaton
