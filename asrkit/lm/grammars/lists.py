"""Lists of phrases, one on each line, with a weight after all of them or after none."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from pathlib import Path

from asrkit.errors import require
from asrkit.io.atomic import write_text
from asrkit.lm.grammars.automaton import END, START, Automaton, Entry, Line

_NUMBER = r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?"
_WEIGHT = re.compile(rf'([\s,;])"?({_NUMBER})"?$')
_HEADING = re.compile(r'[\s,;]"?(weights?|counts?|prob(ability)?|freq(uency)?)"?$', re.IGNORECASE)
_GROUPS = r"(?:(?:,[0-9]{3})+|(?:[,.\s][0-9]{3})+[.,][0-9]+|(?:[.\s][0-9]{3})*\s[0-9]{3})"
_THOUSANDS = re.compile(rf'[\s,;"]([1-9][0-9]{{0,2}}{_GROUPS})"?$')
_BETWEEN = re.compile(r'[\s,;"]+')
_LONGEST_WEIGHT = 60  # characters
_HEAVIEST = 1e100


def parse_list(lines: Sequence[Line], source: str) -> Automaton:
    """A number that ends only some lines, after a mere space, is a word: "route 66"."""
    rows = [(n, line.rstrip(",; \t")) for n, line in lines if not line.startswith("#")]
    rows = [(number, line) for number, line in rows if _BETWEEN.sub("", line)]
    found = [_WEIGHT.search(line, max(len(line) - _LONGEST_WEIGHT, 0)) for _, line in rows]
    if len(rows) > 1 and found[1] and _HEADING.search(rows[0][1]):
        rows, found = rows[1:], found[1:]
    automaton, entries = Automaton(source), []
    has_weights = all(found) or any(match and match[1] != " " for match in found)
    for (number, line), match in zip(rows, found, strict=True):
        if has_weights and not match:
            raise automaton.error(
                number, "other lines end in a weight, and this does not. Give all one, or none."
            )
        if has_weights and match and (grouped := _THOUSANDS.search(line[-_LONGEST_WEIGHT:])):
            raise automaton.error(
                number,
                f"{grouped[1]} seems to have its thousands parted. Write it as in 1200.5.",
            )
        weight = float(match[2].replace(",", ".")) if has_weights and match else None
        text = line[: match.start()] if has_weights and match else line
        entries.append(Entry(number, _tokens(text), weight))
    if all(match and match[1] == " " for match in found):
        firsts: dict[tuple[str, ...], int] = {}
        for number, tokens, _ in entries:
            if firsts.setdefault(tokens, number) != number:
                raise automaton.error(
                    number,
                    f"but for its number, this is line {firsts[tokens]}. Spell numbers out, or "
                    "put a tab before each weight.",
                )
    return with_entries(automaton, entries)


def list_of(phrases: Iterable[str] | Mapping[str, float], source: str) -> Automaton:
    """From phrases in memory, which a mapping gives weights."""
    automaton, entries = Automaton(source, "entry"), []
    for number, phrase in enumerate(phrases, 1):
        weight = phrases[phrase] if isinstance(phrases, Mapping) else None
        if not isinstance(phrase, str):
            raise automaton.error(number, f"{phrase!r} is not text. Give its words, in quotes.")
        if isinstance(phrases, Mapping) and not isinstance(weight, Real):
            raise automaton.error(number, f"the weight {weight!r} is not a number. Give one.")
        weight = None if weight is None else float(min(max(weight, -_HEAVIEST), _HEAVIEST))
        entries.append(Entry(number, _tokens(phrase), weight))
    return with_entries(automaton, entries)


def with_entries(automaton: Automaton, entries: list[Entry]) -> Automaton:
    """Give an empty automaton a path for each entry. Weights are scaled to sum to 1."""
    require(entries, f"{automaton.source}: it is empty. Give one phrase or more.")
    for line, tokens, weight in entries:
        if not tokens:
            raise automaton.error(line, "it has no words. Add them, or remove it.")
        if weight is not None and not 0 < weight < _HEAVIEST:
            raise automaton.error(
                line, f"its weight is {weight:g}. Give a count or a probability above 0."
            )
    total = math.log(sum(entry.weight or 1 for entry in entries))
    for line, tokens, weight in entries:
        state, score = START, math.log(weight or 1) - total
        for place, token in enumerate(tokens, 1):
            following = END if place == len(tokens) else automaton.new_state()
            automaton.add(state, following, token, score, line)
            state, score = following, 0.0
    automaton.entries, automaton.first_line = entries, entries[0].line
    return automaton


def reweighted(automaton: Automaton, weights: Iterable[float]) -> Automaton:
    """The same list with these weights, unless it has weights of its own."""
    entries = automaton.entries
    if not entries or entries[0].weight is not None:
        return automaton
    result = Automaton(automaton.source)
    result.may_guess = automaton.may_guess
    weighted = zip(entries, weights, strict=True)
    return with_entries(result, [entry._replace(weight=weight) for entry, weight in weighted])


def write_list(entries: Iterable[Entry], path: Path) -> None:
    write_text(path, "".join(f"{' '.join(x.tokens)}\t{x.weight or 1:.6g}\n" for x in entries))


def _tokens(text: str) -> tuple[str, ...]:
    return tuple(filter(None, _BETWEEN.split(text)))
