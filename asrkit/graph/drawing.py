"""Graphs as text in Graphviz's DOT language."""

from collections.abc import Sequence

import numpy as np

from asrkit.graph.graph import FINAL, Graph
from asrkit.hmm.transitions import TransitionModel
from asrkit.kernels.ragged import gather_rows
from asrkit.lang.lexicon import Lexicon
from asrkit.lang.phones import PhoneSet

_NOTHING = "ε"
# Graphviz gives a meaning to all three inside a quoted label.
_ESCAPES = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;"})


def word_names(lexicon: Lexicon) -> list[str]:
    """By word id, and last the label of back-off."""
    return [_NOTHING, *lexicon.words, "#0"]


def phone_names(phones: PhoneSet, highest_label: int = 0) -> list[str]:
    """By phone id, and then the disambiguation symbols up to that label."""
    symbols = (f"#{number}" for number in range(highest_label + 1 - phones.size))
    return [_NOTHING, *phones.symbols, *symbols]


def hmm_names(transitions: TransitionModel, phones: PhoneSet) -> list[str]:
    """By transition id: the phone, the state of its HMM, and the pdf."""
    names, columns = phone_names(phones), (transitions.hmm_states, transitions.pdfs)
    rows = np.column_stack([transitions.phones, *columns])[1:].tolist()
    return [_NOTHING, *(f"{names[phone]}.{state} ({pdf})" for phone, state, pdf in rows)]


def to_dot(
    graph: Graph, labels: np.ndarray, names: Sequence[str], words: Sequence[str], max_states: int
) -> str:
    """The states nearest to the start. An arc reads `names[labels[arc]]:word/score`.

    Where states are left out, each of the others shows no more arcs than there are states, and
    says how many more it has.
    """
    states = _nearest_states(graph, max_states)
    is_drawn = np.zeros(graph.num_states, bool)
    is_drawn[states] = True
    limit = graph.num_arcs if is_drawn[:-1].all() else max_states

    def describe(arc: int) -> str:
        name, word = names[labels[arc]], words[graph.words[arc]]
        output = f":{word}" if graph.words[arc] and (word != name or names is not words) else ""
        return (name + output).translate(_ESCAPES) + _weight(graph.scores[arc])

    lines = ["rankdir=LR", "node [shape=circle]", "0 [style=bold]"]
    for state in states.tolist():
        arcs = np.arange(*graph.arc_offsets[state : state + 2])
        finals, arcs = arcs[graph.labels[arcs] == FINAL], arcs[graph.labels[arcs] != FINAL]
        for score in graph.scores[finals]:
            lines.append(f'{state} [shape=doublecircle, label="{state}{_weight(score)}"]')
        shown = _likeliest_first(graph, arcs[is_drawn[graph.destinations[arcs]]])[:limit]
        lines += [
            f'{state} -> {graph.destinations[arc]} [label="{describe(arc)}"]' for arc in shown
        ]
        if hidden := len(arcs) - len(shown):
            lines.append(f'more{state} [shape=plaintext, label="{hidden} more"]')
            lines.append(f"{state} -> more{state} [style=dashed]")
    return "\n".join(["digraph {", *(f"  {line};" for line in lines), "}"])


def _nearest_states(graph: Graph, count: int) -> np.ndarray:
    """Breadth first, without the final state."""
    states = frontier = np.zeros(1, np.int64)
    while len(frontier) and len(states) < count:
        arcs = _likeliest_first(graph, gather_rows(graph.arc_offsets, frontier)[1])
        reached = graph.destinations[arcs[graph.labels[arcs] != FINAL]]
        reached = reached[np.sort(np.unique(reached, return_index=True)[1])]
        frontier = reached[~np.isin(reached, states)]
        states = np.append(states, frontier)
    return states[:count]


def _likeliest_first(graph: Graph, arcs: np.ndarray) -> np.ndarray:
    return arcs[np.argsort(-graph.scores[arcs], kind="stable")]


def _weight(score: float) -> str:
    return f"/{score:.2f}" if abs(score) >= 0.005 else ""
