"""OpenFst's general algorithms on a user's own transducers, in the tropical semiring.

Mohri, Pereira and Riley (2002), "Weighted finite-state transducers in speech recognition".
"""

from pathlib import Path

import kaldifst
import numpy as np

from asrkit.errors import AsrkitError, require
from asrkit.graph.graph import EPSILON, FINAL, Graph
from asrkit.graph.openfst import to_openfst
from asrkit.kaldi.fst import graph_of_fst
from asrkit.kaldi.symbols import Symbols
from asrkit.kernels.jit import kernel

# Past these, determinizing is taken to be endless. If it is, the time goes with their square.
_STATES_AN_ARC, _LEAST_STATES = 20, 20_000


def check_symbols(outputs: Symbols | None, inputs: Symbols | None) -> None:
    """Refuse to compose transducers whose symbol tables disagree on the labels between them."""
    if outputs and inputs:
        pairs = set(outputs.names.items()) | set(inputs.names.items())
        pairs = {(number, name) for number, name in pairs if number != EPSILON}
        require(
            len(pairs) == len({x for x, _ in pairs}) == len({x for _, x in pairs}),
            "the first's output symbols and the second's input symbols have different ids. "
            "Compile both with one table.",
        )


def with_symbols(
    graph: Graph, inputs: Symbols | None, outputs: Symbols | None
) -> kaldifst.StdVectorFst:
    fst = to_openfst(graph)
    for side, symbols in ("input_symbols", inputs), ("output_symbols", outputs):
        if symbols:
            table = kaldifst.SymbolTable()
            for number, name in symbols.names.items():
                table.add_symbol(name, number)
            setattr(fst, side, table)
    return fst


def compose(first: Graph, second: Graph) -> Graph:
    left, right = to_openfst(first), to_openfst(second)
    kaldifst.arcsort(left, "olabel")
    kaldifst.arcsort(right, "ilabel")
    result = graph_of_fst(kaldifst.compose(left, right))
    require(
        result.num_arcs,
        "no output of the first is an input of the second. Check that they share a symbol table.",
    )
    return result


def determinize(graph: Graph, in_log: bool, max_states: int | None = None) -> Graph:
    """It also removes input epsilons, as Kaldi's fstdeterminizestar does."""
    # In the log semiring, kaldifst would count some paths through a run of epsilons twice. So the
    # later ones of a run stay, as OpenFst's fstdeterminize leaves all.
    is_epsilon, kept = graph.labels == EPSILON, graph.labels.max() + 1
    is_later = in_log & is_epsilon & np.isin(graph.sources, graph.destinations[is_epsilon])
    fst = to_openfst(_relabelled(graph, is_later, kept))
    max_states = max_states or _LEAST_STATES + _STATES_AN_ARC * graph.num_arcs
    kaldifst.arcsort(fst, "ilabel")
    try:
        kaldifst.determinize_star(fst, max_states=min(max_states, (1 << 31) - 1), use_log=in_log)
    except RuntimeError as error:
        if "Determinization aborted" in str(error):
            raise AsrkitError(
                f"determinizing it takes over {max_states:,} states, and may never end. Give its "
                "ambiguous loops symbols that tell them apart, or raise --max-states."
            ) from None
        raise AsrkitError(
            "it cannot be determinized, as one input has several outputs, or a loop of epsilons "
            "has a negative cost. Add disambiguation symbols, such as #1 after a homophone."
        ) from None
    result = graph_of_fst(fst)
    return _relabelled(result, result.labels == kept, EPSILON)


def _relabelled(graph: Graph, chosen: np.ndarray, label: int) -> Graph:
    return Graph.build(graph.select()._replace(labels=np.where(chosen, label, graph.labels)))


def minimize(graph: Graph) -> Graph:
    """No weight or label is moved, as in Kaldi's fstminimizeencoded."""
    kaldifst.minimize_encoded(fst := to_openfst(graph))
    return graph_of_fst(fst)


def shortest_paths(graph: Graph, count: int) -> Graph:
    """The `count` cheapest paths. Several of them may have the same labels."""
    best = np.full(graph.num_states, -np.inf)
    best[0] = 0.0
    require(
        _settles(graph.arcs, graph.scores.astype(np.float64), best),
        "it has a loop of negative cost, so no path is the shortest. Check its weights' signs.",
    )
    return graph_of_fst(kaldifst.shortest_path(to_openfst(graph), n=count))


@kernel
def _settles(arcs: np.ndarray, scores: np.ndarray, best: np.ndarray) -> bool:
    """Bellman and Ford's rounds, which end unless a loop gains. OpenFst would go on for ever."""
    for _ in range(len(best) + 1):
        has_changed = False
        for arc in range(len(arcs)):
            score = best[arcs[arc, 0]] + scores[arc]
            if score > best[arcs[arc, 1]]:
                best[arcs[arc, 1]], has_changed = score, True
        if not has_changed:
            return True
    return False


def as_text(graph: Graph, inputs: Symbols | None, outputs: Symbols | None) -> str:
    """As fstprint writes it, with symbols where there is a table."""

    def names(labels: np.ndarray, symbols: Symbols | None) -> list[str]:
        ids = labels.clip(min=0).tolist()
        return [symbols.name(x, Path("the result")) if symbols else str(x) for x in ids]

    ends = graph.sources.tolist(), graph.destinations.tolist()
    rows = zip(*ends, names(graph.labels, inputs), names(graph.words, outputs), strict=True)
    lines = (
        [*map(str, row[: 1 if is_final else 4]), *([f"{-score:.7g}"] if score else [])]
        for row, is_final, score in zip(rows, graph.labels == FINAL, graph.scores, strict=True)
    )
    return "".join("\t".join(fields) + "\n" for fields in lines)
