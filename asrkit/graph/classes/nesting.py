"""From the definitions of classes, which may refer to one another, to an acceptor for each."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Protocol

import numpy as np

from asrkit.graph.classes.acceptors import optimized, substitute
from asrkit.graph.classes.tags import CLASS, SILENT, TOP, WORD, Step, word_form
from asrkit.graph.graph import EPSILON, FINAL, Arcs, Graph
from asrkit.io.text import matching_form
from asrkit.lang.terms import UNKNOWN
from asrkit.lm.grammars.automaton import END, MAX_NESTING, Automaton

CLASS_NAME = re.compile(r"[^\W\d]\w*")


class Labels(Protocol):
    """Gives out the labels of acceptors."""

    def of_class(self, name: str) -> int: ...

    def of_word(self, token: str, word_class: str | None, automaton: Automaton) -> int:
        """EPSILON for a token that is not spoken."""

    def is_shown(self, label: int) -> bool:
        """Whether a word's label comes out in a transcript."""

    def unknown(self, word_class: str | None) -> Graph:
        """The acceptor of a word that the class lacks."""


class Nesting:
    """A class that is referred to and not defined keeps its label, and is listed in `slots`.

    Attributes:
        acceptors: Of the classes that have been compiled, with those inside them written out.
        outlines: The steps of the grammars that have tags, or classes inside them.
    """

    def __init__(
        self,
        definitions: Mapping[str, Automaton],
        labels: Labels,
        unknown_shares: Mapping[str, float] | None = None,
        slots: Iterable[str] = (),
    ) -> None:
        self._named = {*definitions, *slots}
        self._definitions, self._labels, self._shares = definitions, labels, unknown_shares or {}
        self._open: list[str] = []
        self.acceptors: dict[str, Graph] = {}
        self.outlines: dict[str, list[Step]] = {}
        self.slots: dict[str, tuple[Automaton, int]] = {}  # with the line of the first reference

    def of_class(self, name: str) -> Graph:
        if name not in self.acceptors:
            automaton = self._definitions[name]
            self._open.append(name)
            graph, parts = self.outline(automaton, name)
            self._open.pop()
            if name in self._shares:
                parts[label := self._labels.of_class(UNKNOWN)] = self._labels.unknown(name)
                graph = with_alternative(graph, label, self._shares[name])
            graph = optimized(substitute(graph, parts, {}, automaton.source), automaton.source)
            if not graph.num_arcs or graph.labels[0] == FINAL:
                fault = "can be passed without a word" if graph.num_arcs else "has no way to end"
                raise automaton.error(
                    automaton.first_line,
                    f"the class {name} {fault}, so it can produce nothing. Give each of its "
                    "entries a word, and make the class optional where it is used.",
                )
            self.acceptors[name] = graph
        return self.acceptors[name]

    def outline(self, automaton: Automaton, name: str | None) -> tuple[Graph, dict[int, Graph]]:
        """With a label for each class inside it. Also gives the acceptors of those labels."""
        labels: dict[str | None, int] = {None: EPSILON}
        parts, classes = {}, {}
        for token in automaton.lines:
            if inner := self.reference(token):
                labels[token] = classes[token] = self._labels.of_class(inner)
            else:
                labels[token] = self._labels.of_word(token, name, automaton)
        for token, label in classes.items():  # last, as unknown words take after the known ones
            inner, line = str(self.reference(token)), automaton.lines[token]
            if inner == UNKNOWN:
                parts[label] = self._labels.unknown(name)
            elif inner in self._definitions or inner in self.acceptors:
                self._check_nesting(inner, automaton, line)
                parts[label] = self.of_class(inner)
            else:
                self.slots.setdefault(inner, (automaton, line))
        if automaton.tags or classes:
            self.outlines[name or TOP] = self._steps(automaton, labels)
        rows = [(source, to, labels[token], score) for source, to, token, score in automaton.arcs]
        table = np.array(rows).reshape(-1, 4)
        sources, destinations, words = table[:, :3].astype(int).T
        arcs = Arcs(sources, destinations, words, table[:, 3], words)
        return Graph.build(arcs, Arcs(END, 0, FINAL)), parts

    def _steps(self, automaton: Automaton, labels: Mapping[str | None, int]) -> list[Step]:
        kinds: dict[str | None, tuple[str, str]] = {}
        for token in automaton.lines:
            if inner := self.reference(token):
                kinds[token] = (WORD, "") if inner == UNKNOWN else (CLASS, inner)
            elif self._labels.is_shown(labels[token]):
                kinds[token] = WORD, word_form(token)
        return [
            Step(source, to, *kinds.get(token, (SILENT, automaton.tags.get(index, ""))), score)
            for index, (source, to, token, score) in enumerate(automaton.arcs)
        ]

    def reference(self, token: str) -> str | None:
        """The class that a token names: as `$NAME`, or as JSGF's `<NAME>` if there is one."""
        if token[0] == "$" and CLASS_NAME.fullmatch(token[1:]):
            return token[1:]
        if matching_form(token) == UNKNOWN:
            return UNKNOWN
        is_rule = token[0] + token[-1] == "<>" and token[1:-1] in self._named
        return token[1:-1] if is_rule else None

    def _check_nesting(self, name: str, automaton: Automaton, line: int) -> None:
        if name in self._open:
            chain = " → ".join([*self._open[self._open.index(name) :], name])
            raise automaton.error(
                line,
                f"the class {name} contains itself ({chain}), so the recursion has no bound. "
                "Write a repetition with * or + in a JSGF grammar.",
            )
        if len(self._open) > MAX_NESTING:
            raise automaton.error(line, f"classes nest over {MAX_NESTING} deep. Join some.")


def with_alternative(graph: Graph, label: int, share: float) -> Graph:
    """With that share of its probability for the one label."""
    old, end = graph.select(), graph.num_states
    return Graph.build(
        old._replace(sources=graph.sources + 1, destinations=graph.destinations + 1),
        Arcs(0, 1, EPSILON, math.log1p(-share)),
        Arcs(0, end, label, math.log(share), label),
        Arcs(end, 0, FINAL),
    )
