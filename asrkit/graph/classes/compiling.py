"""From an n-gram model or a grammar, and the classes that it names, to G and HCLG."""

import logging
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asrkit.errors import AsrkitError, require, some_of
from asrkit.graph.classes.acceptors import optimized, substitute
from asrkit.graph.classes.nesting import CLASS_NAME, Nesting, with_alternative
from asrkit.graph.classes.slots import Cutter, OpenGraph, Ports, fill, takes_slots
from asrkit.graph.classes.tags import Step, has_tags
from asrkit.graph.classes.vocabulary import Vocabulary
from asrkit.graph.decoding import add_hmms
from asrkit.graph.grammar import backoff_label, grammar_graph
from asrkit.graph.graph import EPSILON, FINAL, Arcs, Graph
from asrkit.graph.size import Limit, estimate_grammar_arcs
from asrkit.graph.spelling import compose_lexicon
from asrkit.hmm.transitions import TransitionModel
from asrkit.lang.language import Language
from asrkit.lang.pronunciations import Pronunciation
from asrkit.lang.terms import REJECTED, UNKNOWN, ExtendedLanguage, class_token
from asrkit.lm.classes import count_histories, forgetting_before, with_class_tokens, with_unknown
from asrkit.lm.grammars.automaton import Automaton
from asrkit.lm.ngram import NgramModel
from asrkit.lm.vocabulary import warn_of_missing

logger = logging.getLogger(__name__)

# G has a copy of a class for each history that ends in it. A class of more arcs than this, or a
# slot, may have only so many.
_SMALL_CLASS, _MOST_COPIES = 200, 20

Guess = Callable[[Language, Sequence[str]], list[Pronunciation]]


@dataclass(frozen=True)
class Request:
    """`unknown` has each open class's share of unknown words, and under None the top level's."""

    classes: Mapping[str, Automaton] = field(default_factory=dict)
    unknown: Mapping[str | None, float] = field(default_factory=dict)
    slots: Sequence[str] = ()  # classes of an n-gram model that are to be filled later
    unknown_lm: Path | None = None  # an ARPA file of phones, in place of the lexicon's n-grams

    def __post_init__(self) -> None:
        object.__setattr__(self, "slots", tuple(self.slots))
        for name in *self.classes, *self.slots:
            require(
                isinstance(name, str) and CLASS_NAME.fullmatch(name),
                f'a class may not be named "{name}". Use letters, digits and underscores.',
            )
        for owner, share in self.unknown.items():
            require(
                owner is None or owner in self.classes,
                f"unknown words are asked for in the class {owner}, which is not given. Give it.",
            )
            require(0 < share < 1, f"the share {share} must be more than 0, and less than 1.")

    @property
    def class_shares(self) -> dict[str, float]:
        return {name: share for name, share in self.unknown.items() if name is not None}


class WordClasses(NamedTuple):
    """What a model keeps of its classes. `ports` number the slots by their place in `slots`."""

    language: ExtendedLanguage
    acceptors: dict[str, Graph]
    slots: tuple[str, ...]  # the classes that have no entries yet
    is_grammar: bool
    ports: Ports | None = None
    outlines: Mapping[str, Sequence[Step]] = {}  # which a `Tagger` parses sentences with

    def closed(self) -> dict[int, Graph | None]:
        """By word id, each class with all those inside it written out or, if empty, left out."""
        tokens = self.language.tokens
        parts = {word: self.acceptors.get(name, Graph.empty()) for name, word in tokens.items()}
        result: dict[int, Graph | None] = {}
        for name, word in tokens.items():
            graph = parts[word]
            if np.isin(graph.labels, list(parts)).any():
                graph = optimized(substitute(graph, parts, {}, name), name)
            result[word] = graph if graph.num_arcs else None
        return result


class Compiled(NamedTuple):
    classes: WordClasses
    top: NgramModel | Graph  # with a token or a label for each class
    source: str


def compile_classes(
    top: NgramModel | Automaton, source: str, request: Request, language: Language, guess: Guess
) -> Compiled:
    """The acceptor of each class that `top` reaches. `source` is the file to name in errors."""
    vocabulary, share = Vocabulary(language, (), request.unknown_lm), request.unknown.get(None)
    own = [top] if isinstance(top, Automaton) else []
    nesting = _nesting(vocabulary, request, [*own, *request.classes.values()], language, guess)
    slots = list[str]()
    result: NgramModel | Graph
    if isinstance(top, Automaton):
        result = _grammar(top, nesting, vocabulary, share)
    else:
        result, names = with_class_tokens(
            top, dict.fromkeys([*request.classes, *request.slots]), language.lexicon
        )
        require(
            not request.slots or set(names) & set(request.slots) or request.classes,
            f"{source}: it has no {some_of(map(class_token, request.slots))}. Correct the name, "
            "or train the model with `asrkit lm estimate --class`.",
        )
        for name in names:
            vocabulary.of_class(name)
            if name in request.classes:
                nesting.of_class(name)
            else:
                slots.append(name)
        if share:
            vocabulary.of_class(UNKNOWN)
            result = with_unknown(result, share)
            nesting.acceptors[UNKNOWN] = vocabulary.unknown(None)
    unused = [name for name in request.classes if name not in nesting.acceptors]
    require(
        not unused,
        f"{source}: nothing refers to the class {some_of(unused)}. Write "
        f"{class_token(''.join(unused[:1]))} where it may stand, or leave it out.",
    )
    open_names = tuple(dict.fromkeys([*slots, *nesting.slots]))
    # What fills a slot may bring tags.
    outlines = nesting.outlines if open_names or has_tags(nesting.outlines) else {}
    classes = WordClasses(
        vocabulary.language(), nesting.acceptors, open_names, bool(own), None, outlines
    )
    return Compiled(classes, result, source)


def class_grammar(compiled: Compiled) -> Graph:
    """G. A class's symbol is its place among the classes, counted on from the back-off label."""
    (language, acceptors, slots, *_), top, source = compiled
    if isinstance(top, NgramModel):
        top, missing = grammar_graph(_with_few_copies(top, compiled), language.lexicon)
        warn_of_missing(source, missing)
    tokens, symbols = language.tokens, _symbols(language)
    parts = {tokens[name]: graph for name, graph in acceptors.items()}
    graph = substitute(top, parts, {tokens[name]: symbols[name] for name in acceptors}, source)
    labels, words = graph.labels.copy(), graph.words.copy()
    for name in slots:
        is_slot = graph.labels == tokens[name]
        labels[is_slot], words[is_slot] = symbols[name], 0
    return Graph.build(graph.select()._replace(labels=labels, words=words))


def class_graph(
    compiled: Compiled, transitions: TransitionModel, loop_scale: float, limit: Limit
) -> tuple[Graph, Ports | None]:
    """HCLG, and the ports at which its slots can be filled, if it has any."""
    grammar, (language, _, slots, *_) = class_grammar(compiled), compiled.classes
    arcs = estimate_grammar_arcs(grammar.words, grammar.num_states, language)
    require(
        arcs <= limit.arcs,
        f"{compiled.source}: with its classes, its graph would have about {arcs:,} arcs, but "
        f"{limit.setting} is {limit.arcs:,}. Raise that, or use the tree engine, which needs none.",
    )
    require(
        not slots or takes_slots(transitions.tree),
        f"this model's context is wider than a triphone, so the class {some_of(slots)} cannot be "
        "left to fill later. Give its entries now, with --class.",
    )
    spelt = compose_lexicon(grammar, language)
    if not slots:
        return add_hmms(spelt, transitions, loop_scale).graph, None
    symbols, offset = _symbols(language), language.phones.size - backoff_label(language.lexicon)
    numbers = {symbols[name] + offset: number for number, name in enumerate(slots)}
    return Cutter(transitions, loop_scale).main_graph(spelt.graph, numbers)


def add_entries(classes: WordClasses, request: Request, guess: Guess) -> WordClasses:
    """With entries for some of the slots. The ids of earlier words stay."""
    base = classes.language.base
    vocabulary = Vocabulary(base, classes.language.terms.values(), request.unknown_lm)
    nesting = _nesting(vocabulary, request, request.classes.values(), base, guess)
    nesting.acceptors |= {
        name: graph for name, graph in classes.acceptors.items() if name not in request.classes
    }
    for name in filter(request.classes.__contains__, classes.slots):
        nesting.of_class(name)
    for name in request.classes:
        if name in classes.acceptors or name not in nesting.acceptors:
            raise no_such_slot(name, classes)
    if nesting.slots:
        name, (automaton, line) = next(iter(nesting.slots.items()))
        raise automaton.error(line, f"the class {name} has no entries. Give it some first.")
    language = vocabulary.language()
    for name, automaton in request.classes.items():
        if np.isin(nesting.acceptors[name].labels, list(language.tokens.values())).any():
            raise automaton.error(
                automaton.first_line,
                f"{name} refers to a class that has a slot inside it. Write those entries out.",
            )
    slots = tuple(name for name in classes.slots if name not in request.classes)
    outlines = {**classes.outlines, **nesting.outlines}
    return WordClasses(language, nesting.acceptors, slots, classes.is_grammar, None, outlines)


def fill_slots(
    graph: Graph, old: WordClasses, new: WordClasses, transitions: TransitionModel, scale: float
) -> Graph:
    """`graph` is that of `old`, and `new` comes from `add_entries`."""
    assert old.ports is not None
    cutter, language, filled = Cutter(transitions, scale), new.language, {}
    for number, name in enumerate(old.slots):
        if name not in new.slots:
            # A symbol keeps the class apart from the pause that any grammar may begin with.
            own = new.acceptors[name].select()
            own = own._replace(sources=own.sources + 1, destinations=own.destinations + 1)
            grammar = Graph.build(Arcs(0, 1, backoff_label(language.lexicon)), own)
            spelt = compose_lexicon(grammar, language).graph
            start = spelt.destinations[(spelt.labels == language.phones.size).argmax()]
            filled[number] = cutter.class_graph(spelt, int(start))
    return fill(OpenGraph(graph, old.ports), filled)


def no_such_slot(name: str, classes: WordClasses | None) -> Exception:
    is_fixed = classes is not None and name in classes.acceptors
    cause = (
        f"the class {name} is built into this model" if is_fixed else f"there is no class {name}"
    )
    others = f"Those to fill are {some_of(classes.slots)}. " if classes and classes.slots else ""
    return AsrkitError(
        f"{cause}. {others}Give a grammar or a language model that has {class_token(name)}, or "
        f"run: asrkit graph build MODEL --lm FILE --slot {name} --out DIR"
    )


def _nesting(
    vocabulary: Vocabulary,
    request: Request,
    automata: Iterable[Automaton],
    language: Language,
    guess: Guess,
) -> Nesting:
    """All new words are pronounced in one batch."""
    nesting = Nesting(request.classes, vocabulary, request.class_shares, request.slots)
    tokens = (token for each in automata if each.may_guess for token in each.lines)
    lacking = vocabulary.lacking(each for each in tokens if not nesting.reference(each))
    vocabulary.add_guesses(guess(language, list(dict.fromkeys(lacking))))
    return nesting


def _grammar(
    top: Automaton, nesting: Nesting, vocabulary: Vocabulary, share: float | None
) -> Graph:
    """`share` goes to speech that is outside it, which is any run of unknown words."""
    graph, parts = nesting.outline(top, None)
    graph = optimized(graph, top.source)
    if not (graph.labels > EPSILON).any():
        raise top.error(top.first_line, "the grammar has no sentence that ends. Give it one.")
    if UNKNOWN in map(nesting.reference, top.lines):
        nesting.acceptors[UNKNOWN] = parts[vocabulary.of_class(UNKNOWN)]
    if not share:
        return graph
    label, half = vocabulary.of_class(REJECTED), math.log(0.5)
    words = Graph.build(Arcs(0, 1, label), Arcs(1, 1, label, half), Arcs(1, 0, FINAL, half))
    anything = substitute(words, {label: vocabulary.unknown(REJECTED)}, {}, top.source)
    nesting.acceptors[REJECTED] = optimized(anything, top.source)
    return optimized(with_alternative(graph, label, share), top.source)


def _symbols(language: ExtendedLanguage) -> dict[str, int]:
    first = backoff_label(language.lexicon) + 1
    return {name: symbol for symbol, name in enumerate(language.tokens, first)}


def _with_few_copies(lm: NgramModel, compiled: Compiled) -> NgramModel:
    classes, known = compiled.classes, set(lm.vocabulary)
    large = [name for name, graph in classes.acceptors.items() if graph.num_arcs > _SMALL_CLASS]
    for name in *large, *classes.slots:
        if class_token(name) in known and (copies := count_histories(lm, name)) > _MOST_COPIES:
            logger.info(
                "%s: %s ends %d histories. To keep the graph small, they become one.",
                *(compiled.source, class_token(name), copies),
            )
            lm = forgetting_before(lm, name)
    return lm
