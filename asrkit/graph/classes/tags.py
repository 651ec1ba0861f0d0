"""The tags of a sentence, found by parsing its words with the grammars as they were written.

So tags are no part of the search's graph, and cost it nothing.
"""

import heapq
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import count, groupby
from typing import NamedTuple

from asrkit.graph.classes.vocabulary import bare
from asrkit.io.text import matching_form
from asrkit.lm.grammars.automaton import END, START

TOP = ""  # the name of the grammar itself, among those of its classes
WORD, CLASS, SILENT = "word", "class", "silent"


class Step(NamedTuple):
    """An arc of a grammar. Its `text` is a word, a class's name or, if it is silent, any tag."""

    source: int
    destination: int
    kind: str
    text: str
    score: float


class Heard(NamedTuple):
    """A word of the sentence."""

    form: str  # as in a `Step`; empty for an unknown word
    word_class: str | None


class _Place(NamedTuple):
    position: int  # among the words
    grammar: str
    state: int
    returns: tuple[tuple[str, int], ...]  # where the classes in hand go on


def word_form(text: str) -> str:
    """What a grammar's token and the word that it comes out as have in common."""
    return matching_form(bare(text))


def has_tags(outlines: Mapping[str, Sequence[Step]]) -> bool:
    return any(step.kind == SILENT and step.text for each in outlines.values() for step in each)


class Tagger:
    """`outlines` has the steps of the grammars that lead to tags. Without `TOP`, any word fits."""

    def __init__(self, outlines: Mapping[str, Sequence[Step]]) -> None:
        self._names = set(outlines)
        self._words: dict[tuple[str, int, str], list[Step]] = defaultdict(list)
        self._others: dict[tuple[str, int], list[Step]] = defaultdict(list)
        for name, steps in outlines.items():
            for step in steps:
                if step.kind == WORD:
                    self._words[name, step.source, step.text].append(step)
                else:
                    self._others[name, step.source].append(step)

    def __call__(self, words: Sequence[Heard]) -> tuple[str, ...]:
        """The tags along the likeliest parse, in order. A sentence that broke off has none."""
        if TOP in self._names:
            return self._parse(TOP, words)
        runs = groupby(words, lambda word: word.word_class)
        return tuple(
            tag for x, run in runs if x and x in self._names for tag in self._parse(x, [*run])
        )

    def _parse(self, grammar: str, words: Sequence[Heard]) -> tuple[str, ...]:
        """Dijkstra's search. Of equally likely parses, it finds the one that is written first."""
        order, seen = count(1), set()
        waiting = [(0.0, 0, _Place(0, grammar, START, ()), tuple[str, ...]())]
        while waiting:
            cost, _, place, tags = heapq.heappop(waiting)
            if place == (len(words), grammar, END, ()):
                return tags
            if place not in seen:
                seen.add(place)
                for score, following, tag in self._moves(place, words):
                    more = (*tags, tag) if tag else tags
                    heapq.heappush(waiting, (cost - min(score, 0), next(order), following, more))
        return ()

    def _moves(self, place: _Place, words: Sequence[Heard]) -> Iterator[tuple[float, _Place, str]]:
        position, grammar, state, returns = place
        word = words[position] if position < len(words) else None
        if state == END and returns:
            yield 0.0, _Place(position, *returns[-1], returns[:-1]), ""
        if word and state == START and word == ("", grammar):  # the class's share of unknown words
            yield 0.0, _Place(position + 1, grammar, END, returns), ""
        for step in self._words.get((grammar, state, word.form), ()) if word else ():
            yield step.score, _Place(position + 1, grammar, step.destination, returns), ""
        for _, destination, kind, text, score in self._others.get((grammar, state), ()):
            if kind == SILENT:
                yield score, place._replace(state=destination), text
            elif text in self._names:
                yield score, _Place(position, text, START, (*returns, (grammar, destination))), ""
            else:  # a class without an outline takes any run of its words
                end = position
                while end < len(words) and words[end].word_class == text:
                    end += 1
                    yield score, _Place(end, grammar, destination, returns), ""
