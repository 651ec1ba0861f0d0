"""A grammar in OpenFst's text form, with words for labels and costs in natural logs."""

import math
from collections.abc import Sequence

from asrkit.lm.grammars.automaton import END, START, Automaton, Line

_EMPTY = {"<eps>", "<epsilon>", "#0", "<s>", "</s>"}
_FORM = "An arc is written: source destination word [word] [cost]. A final state is: state [cost]."


def parse_fst(lines: Sequence[Line], source: str) -> Automaton:
    automaton, states = Automaton(source), dict[str, int]()
    automaton.first_line = lines[0][0]

    def state(name: str, number: int) -> int:
        if not (name.isascii() and name.isdigit()):
            raise automaton.error(number, f'"{name[:40]}" is not a state\'s number. {_FORM}')
        if (name := name.lstrip("0")) not in states:
            states[name] = automaton.new_state() if states else START
        return states[name]

    for number, line in lines:
        first, *fields = line.split()
        origin, labels = state(first, number), fields[1:]
        has_cost = len(fields) in (1, 4) or (
            len(fields) == 3 and len(set(labels)) > 1 and _cost(fields[-1]) is not None
        )
        cost = _cost(fields[-1]) if has_cost else 0.0
        if len(fields) > 4 or cost is None:
            raise automaton.error(number, f'"{line[:60]}" is not understood. {_FORM}')
        if not labels:
            automaton.add(origin, END, None, -cost, number)
            continue
        words = {None if each in _EMPTY else each for each in labels[: len(labels) - has_cost]}
        if len(words) > 1 or any(each and each.isdigit() for each in words):
            raise automaton.error(
                number,
                f'"{line[:60]}" must have one word, the same on both sides. Write it with '
                "fstprint --isymbols=words.txt --osymbols=words.txt, after fstproject.",
            )
        automaton.add(origin, state(fields[0], number), words.pop(), -cost, number)
    return automaton


def _cost(text: str) -> float | None:
    try:
        cost = float(text)
    except ValueError:
        return None
    return cost if abs(cost) < 1e30 or cost == math.inf else None
