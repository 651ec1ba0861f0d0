"""The JSpeech Grammar Format, as in the W3C's note of 2000.

An optional part and a repetition are each taken half of the time, so the result is stochastic.
"""

import math
import os
import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

from asrkit.errors import AsrkitError
from asrkit.io.text import read_lines
from asrkit.lm.grammars.automaton import END, MAX_GROWTH, MAX_NESTING, START, Automaton, Line

_TOKEN = re.compile(
    r"""(?P<skip>\s+|//.*|/\*[\s\S]*?\*/|(?i:\#JSGF)[^;\n]*;?)|(?P<tag>\{(?:[^\\}]|\\[\s\S])*\})
    |(?P<rule><[^<>\s]+>)|(?P<weight>/[^/*\n]+/)|(?P<quoted>"(?:[^\\"\n]|\\.)*")
    |(?P<mark>[=;|*+()\[\]])|(?P<word>[^\s=;|*+()\[\]<>{}/"]+)|(?P<stray>.)""",
    re.VERBOSE,
)
_QUALIFIED = re.compile(r"((?:[\w$-]+\.)*[\w$-]+)\.([^.]+)")  # a grammar's name, and its rule's
_HALF = math.log(0.5)
_ENDS_OF_ITEMS = "word", "quoted", "rule", "tag", ")", "]", "*", "+"
_CLOSING = {"(": ")", "[": "]"}


class _Token(NamedTuple):
    kind: str  # a mark is its own kind
    text: str
    line: int


class _Node(NamedTuple):
    kind: str  # "word", "rule", "tag", "tagged", "sequence", "choice" or "repeat"
    line: int
    text: str = ""
    parts: tuple["_Node", ...] = ()
    scores: tuple[float, ...] = ()  # of a choice's parts


def parse_jsgf(lines: Sequence[Line], source: str, may_import: bool = True) -> Automaton:
    """The union of the public rules. A rule that is not defined stays as the token `<name>`.

    Unless it `may_import`, no file is read.
    """
    automaton = Automaton(source)
    parser = _parse(lines, automaton)
    if not parser.public:
        raise automaton.error(1, "no rule is public. Write one as: public <name> = words;")
    if parser.imports and not may_import:
        raise automaton.error(parser.imports[0].line, "it may not import. Copy those rules in.")
    rules = _Linker(automaton, parser).rules if may_import else parser.rules
    automaton.first_line, expander = parser.public[0].line, _Expander(automaton, rules)
    for rule in parser.public:
        expander.add(rule, START, END, -math.log(len(parser.public)), 0)
    return automaton


def _parse(lines: Sequence[Line], automaton: Automaton) -> "_Parser":
    parser = _Parser(automaton, list(_scan(lines, automaton)))
    while not parser.accept("end"):
        parser.statement()
    return parser


def _scan(lines: Sequence[Line], automaton: Automaton) -> Iterator[_Token]:
    ends, last = list(accumulate(len(line) + 1 for _, line in lines)), ""
    for match in _TOKEN.finditer("\n".join(line for _, line in lines)):
        kind, text = str(match.lastgroup), match[0]
        line = lines[bisect_right(ends, match.start())][0]
        if kind == "stray":
            raise automaton.error(line, f"{text} is never closed, or out of place. Correct it.")
        # A tag that follows nothing is tied to nothing.
        if kind != "skip" and (kind != "tag" or last in _ENDS_OF_ITEMS):
            last = text if kind == "mark" else kind
            yield _Token(last, text, line)
    yield _Token("end", "the end of the file", lines[-1][0] if lines else 1)


class _Parser:
    def __init__(self, automaton: Automaton, tokens: list[_Token]) -> None:
        self._error, self._tokens, self._place, self._name = automaton.error, tokens, 0, ""
        self.rules: dict[str, _Node] = {}
        self.public: list[_Node] = []
        self.imports: list[_Token] = []

    def accept(self, kind: str, text: str | None = None) -> _Token | None:
        token = self._tokens[self._place]
        if token.kind != kind or text not in (None, token.text):
            return None
        self._place += 1
        return token

    def statement(self) -> None:
        if self.accept("word", "grammar"):
            self._name = self._expect("word", "the grammar's name").text
        elif self.accept("word", "import"):
            self.imports.append(self._expect("rule", "a rule, as in: import <grammar.rule>;"))
        else:
            is_public = self.accept("word", "public")
            rule = self._reference(self._expect("rule", "a rule, as in: public <name> = words;"))
            if rule.text in self.rules or rule.text in ("NULL", "VOID"):
                raise self._error(rule.line, f"<{rule.text}> is already defined. Rename this rule.")
            self._expect("=", '"="')
            self.rules[rule.text] = self._choice(0)
            self.public += [rule] if is_public else []
        self._expect(";", '";"')

    def _expect(self, kind: str, wanted: str) -> _Token:
        if token := self.accept(kind):
            return token
        _, text, line = self._tokens[self._place]
        raise self._error(line, f"expected {wanted}, but found {text[:40]}. Correct it.")

    def _reference(self, token: _Token) -> _Node:
        name = token.text[1:-1].removeprefix(f"{self._name}.")
        return _Node("rule", token.line, name.removeprefix(f"{self._name.split('.')[-1]}."))

    def _choice(self, depth: int) -> _Node:
        line, parts, weights = self._tokens[self._place].line, list[_Node](), []
        if depth > MAX_NESTING:
            raise self._error(line, f"brackets nest over {MAX_NESTING} deep. Remove some.")
        while not parts or self.accept("|"):
            if token := self.accept("weight"):
                weights.append(self._weight(token))
            parts.append(self._sequence(depth))
        weights = weights or [1.0] * len(parts)
        if len(weights) != len(parts) or not (total := sum(weights)):
            raise self._error(line, "give every alternative a weight, or none. Not all may be 0.")
        scores = tuple(math.log(w) - math.log(total) if w else -math.inf for w in weights)
        return parts[0] if len(parts) == 1 else _Node("choice", line, "", tuple(parts), scores)

    def _weight(self, token: _Token) -> float:
        try:
            weight = float(token.text[1:-1].strip().rstrip("fF"))
        except ValueError:
            weight = math.nan
        if not 0 <= weight < 1e100:
            raise self._error(token.line, f"{token.text[:40]} is not a weight. Write one as /2.5/.")
        return weight

    def _sequence(self, depth: int) -> _Node:
        parts = []
        while node := self._item(depth):
            marks, tags = set(), list[_Node]()
            while mark := self.accept("*") or self.accept("+") or self.accept("tag"):
                if mark.kind == "tag":
                    text = re.sub(r"\\([\\{}])", r"\1", mark.text[1:-1]).strip()
                    tags += [_Node("tag", mark.line, text)] if text else []
                else:
                    marks.add(mark.kind)
                    node, tags = _tagged(node, tags), []
            node = _Node("repeat", node.line, "", (node,)) if marks else node
            parts.append(_tagged(_optional(node) if "*" in marks else node, tags))
        if not parts:
            self._expect("word", "a word, a rule or a bracket")
        return parts[0] if len(parts) == 1 else _Node("sequence", parts[0].line, "", tuple(parts))

    def _item(self, depth: int) -> _Node | None:
        if token := self.accept("word"):
            return _Node("word", token.line, token.text)
        if token := self.accept("rule"):
            return self._reference(token)
        if token := self.accept("quoted"):
            words = re.sub(r"\\(.)", r"\1", token.text[1:-1]).split()
            return _Node(
                "sequence", token.line, "", tuple(_Node("word", token.line, w) for w in words)
            )
        if token := self.accept("(") or self.accept("["):
            node, closing = self._choice(depth + 1), _CLOSING[token.kind]
            self._expect(closing, f'the "{closing}" for line {token.line}')
            return node if token.kind == "(" else _optional(node)
        return None


class _Grammar(NamedTuple):
    path: Path
    parser: _Parser
    prefix: str  # which keeps its rules' names apart from those of other files
    line: int  # of the first file's import that leads to it; 0 for that file itself

    def error(self, line: int, message: str) -> AsrkitError:
        return Automaton(str(self.path)).error(line, message)

    def public(self) -> list[str]:
        return [rule.text for rule in self.parser.public]


class _Linker:
    """The `rules` of a grammar and of all that it imports, under names that are unique."""

    def __init__(self, automaton: Automaton, parser: _Parser) -> None:
        first = _Grammar(Path(automaton.source), parser, "", 0)
        self._grammars, self._waiting = {first.path.resolve(): first}, [first]
        self.rules: dict[str, _Node] = {}
        while self._waiting:
            grammar = self._waiting.pop()
            names = self._imported(grammar)
            names |= {name: {grammar.prefix + name} for name in grammar.parser.rules}
            for name, node in grammar.parser.rules.items():
                self.rules[grammar.prefix + name] = self._linked(node, grammar, names)
        automaton.imports = list(self._grammars)[1:]

    def _imported(self, grammar: _Grammar) -> dict[str, set[str]]:
        """What each name may stand for: `rule`, `grammar.rule` or `package.grammar.rule`."""
        names: dict[str, set[str]] = {}
        for _, text, line in grammar.parser.imports:
            match = _QUALIFIED.fullmatch(text[1:-1])
            if not match:
                raise grammar.error(line, "write an import as <grammar.rule> or <grammar.*>.")
            name, wanted = match.groups()
            other = self._open(name, grammar, line)
            if other is None:
                file = name.rpartition(".")[2]
                raise grammar.error(line, f"it imports {name}, so put {file}.gram beside it.")
            if wanted not in ("*", *other.public()):
                raise grammar.error(
                    line, f"{other.path.name} has no public rule <{wanted}>. Correct either file."
                )
            for rule in other.public() if wanted == "*" else [wanted]:
                for alias in rule, f"{name.rpartition('.')[2]}.{rule}", f"{name}.{rule}":
                    names.setdefault(alias, set()).add(other.prefix + rule)
        return names

    def _open(self, name: str, importer: _Grammar, line: int) -> _Grammar | None:
        """`com.acme.digits` lies in a folder com/acme, here or above, or beside the importer."""
        folder, parts = importer.path.absolute().parent, name.split(".")
        roots = [folder, *folder.parents] if len(parts) > 1 else []
        stems = [*(root.joinpath(*parts) for root in roots), folder / name, folder / parts[-1]]
        paths = (Path(f"{stem}{suffix}") for stem in stems for suffix in (".gram", ".jsgf"))
        path = next(filter(os.path.isfile, paths), None)
        if path and path.resolve() not in self._grammars:
            parser = _parse(list(read_lines(path)), Automaton(str(path)))
            taken = any(each.prefix == f"{name}." for each in self._grammars.values())
            prefix = f"{path}." if taken else f"{name}."
            self._waiting.append(_Grammar(path, parser, prefix, importer.line or line))
            self._grammars[path.resolve()] = self._waiting[-1]
        return self._grammars[path.resolve()] if path else None

    def _linked(self, node: _Node, grammar: _Grammar, names: dict[str, set[str]]) -> _Node:
        text = node.text
        if node.kind == "rule" and text in names:
            text, *others = sorted(names[text])
            if others:
                raise grammar.error(
                    node.line, f"<{node.text}> may be <{text}> or <{others[0]}>. Write which."
                )
        elif node.kind == "rule" and (match := _QUALIFIED.fullmatch(text)):
            other = self._open(match[1], grammar, node.line)  # a full name needs no import
            text = other.prefix + match[2] if other and match[2] in other.public() else text
        parts = tuple(self._linked(part, grammar, names) for part in node.parts)
        return _Node(node.kind, grammar.line or node.line, text, parts, node.scores)


def _optional(node: _Node) -> _Node:
    return _Node("choice", node.line, "", (node, _Node("sequence", node.line)), (_HALF, _HALF))


def _tagged(node: _Node, tags: list[_Node]) -> _Node:
    return _Node("tagged", node.line, "", (node, *tags)) if tags else node


def _count_nodes(node: _Node) -> int:
    count, waiting = 0, [node]
    while waiting:
        count += 1
        waiting += waiting.pop().parts
    return count


class _Expander:
    def __init__(self, automaton: Automaton, rules: dict[str, _Node]) -> None:
        self._automaton, self._steps = automaton, 0
        self._max_steps = MAX_GROWTH + 4 * sum(map(_count_nodes, rules.values()))
        self._rules = rules | {"NULL": _Node("sequence", 0), "VOID": _Node("choice", 0)}
        self._open: dict[str, tuple[int, int]] = {}  # the first and last state of each rule in hand

    def add(self, node: _Node, source: int, end: int, score: float, depth: int) -> None:
        automaton, depth, self._steps = self._automaton, depth + 1, self._steps + 1
        if depth > 3 * MAX_NESTING:
            raise automaton.error(node.line, "the rules nest too deeply. Make the grammar flatter.")
        if self._steps > self._max_steps:
            raise automaton.error(
                node.line,
                f"written out, the rules have over {self._max_steps:,} parts. Refer to large rules "
                "in fewer places, or repeat with * or +.",
            )
        if node.kind == "rule" and node.text in self._rules:
            self._add_rule(node, source, end, score, depth)
        elif node.kind in ("word", "rule"):
            token = node.text if node.kind == "word" else f"<{node.text}>"
            automaton.add(source, end, token, score, node.line)
        elif node.kind == "tag":
            automaton.add_tag(source, end, node.text, score, node.line)
        elif node.kind == "choice":
            for part, share in zip(node.parts, node.scores, strict=True):
                self.add(part, source, end, score + share, depth)
        elif node.kind == "repeat":
            first, last = automaton.new_state(), automaton.new_state()
            automaton.add(source, first, None, score, node.line)
            self.add(node.parts[0], first, last, 0.0, depth)
            for destination in first, end:
                automaton.add(last, destination, None, _HALF, node.line)
        elif not node.parts:
            automaton.add(source, end, None, score, node.line)
        else:
            parts = node.parts
            if node.kind == "tagged" and self._leads_back(parts[0]):  # nothing may follow that
                parts = (*parts[1:], parts[0])
            for place, part in enumerate(parts, 1):
                following = end if place == len(parts) else automaton.new_state()
                self.add(part, source, following, score, depth)
                source, score = following, 0.0

    def _leads_back(self, node: _Node) -> bool:
        """Whether the node refers, by way of any rules, to one that is in hand."""
        waiting, seen = [node], set()
        while waiting:
            node = waiting.pop()
            waiting += node.parts
            if node.kind == "rule" and node.text in self._rules and node.text not in seen:
                seen.add(node.text)
                waiting.append(self._rules[node.text])
        return not seen.isdisjoint(self._open)

    def _add_rule(self, node: _Node, source: int, end: int, score: float, depth: int) -> None:
        """A rule that comes up again at its own end is a loop."""
        automaton, name = self._automaton, node.text
        if name in self._open:
            first, own_end = self._open[name]
            if end != own_end:
                raise automaton.error(
                    node.line,
                    f"<{name}> refers to itself before its end, so the recursion has no bound. "
                    "Move the reference to the end, or repeat with * or +.",
                )
        else:
            self._open[name] = (first := automaton.new_state()), end
            self.add(self._rules[name], first, end, 0.0, depth)
            del self._open[name]
        automaton.add(source, first, None, score, node.line)
