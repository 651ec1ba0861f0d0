"""OpenFst's files, as kaldifst writes them."""

import struct
from collections import Counter
from pathlib import Path

import kaldifst
import numpy as np
import pytest

from asrkit.errors import AsrkitError
from asrkit.graph.graph import FINAL
from asrkit.kaldi.fst import read_fst
from asrkit.kaldi.symbols import Symbols

NAMES = ["<eps>", "a", "b", "c", "d"]
SYMBOLS = Symbols(Path("words.txt"), dict(enumerate(NAMES)))
DEPTH = 5


def random_fst(seed):
    """Its start is not state 0, and some states lie on no path."""
    generator, fst = np.random.default_rng(seed), kaldifst.StdVectorFst()
    for _ in range(7):
        fst.add_state()
    fst.start = 3
    for source, destination in [(3, 1), *generator.integers(0, 7, (12, 2)).tolist()]:
        label, word, cost = generator.integers(0, 5, 3).tolist()
        fst.add_arc(source, kaldifst.StdArc(label, word, cost / 4, destination))
    fst.set_final(1, 0.5)
    fst.set_final(5, 0.0)
    return fst


def paths_of_fst(fst, state, depth=DEPTH):
    if np.isfinite(cost := fst.final(state).value):
        yield (cost,)
    for arc in kaldifst.ArcIterator(fst, state) if depth else ():
        step = arc.ilabel, arc.olabel, arc.weight.value
        yield from ((step, *rest) for rest in paths_of_fst(fst, arc.nextstate, depth - 1))


def paths_of_graph(graph, state=0, depth=DEPTH):
    for arc in range(*graph.arc_offsets[state : state + 2]):
        step = graph.labels[arc], graph.words[arc], -graph.scores[arc]
        if graph.labels[arc] == FINAL:
            yield step[2:]
        elif depth:
            onward = paths_of_graph(graph, graph.destinations[arc], depth - 1)
            yield from ((step, *rest) for rest in onward)


def write(fst, form, path):
    if "symbols" in form:
        table = kaldifst.SymbolTable()
        for number, name in enumerate(NAMES):
            table.add_symbol(name, number)
        fst.input_symbols = fst.output_symbols = table
    if "text" in form:
        path.write_text(fst.to_str())
    else:
        (kaldifst.StdConstFst(fst) if "const" in form else fst).write(str(path))


def read(path, text=None):
    if text is not None:
        path.write_text(text)
    return read_fst(path, SYMBOLS, SYMBOLS)


@pytest.mark.parametrize("symbols", ["", " with symbols"])
@pytest.mark.parametrize("form", ["vector", "const", "text"])
def test_it_has_the_paths_that_openfst_sees(form, symbols, tmp_path):
    for seed in range(8):
        fst = random_fst(seed)
        write(fst, form + symbols, tmp_path / "a.fst")
        expected = Counter(paths_of_fst(fst, fst.start))
        assert expected and Counter(paths_of_graph(read(tmp_path / "a.fst"))) == expected


def test_an_acceptor_with_sparse_states(tmp_path):
    graph = read(tmp_path / "G.txt", "2000000000 7 a 0.5\n7 9 b\n9\n")
    assert list(paths_of_graph(graph)) == [((1, 1, 0.5), (2, 2, 0), 0)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("0 1 a a\n1 2 e e\n2\n", 'line 2: "e" is not a symbol in words.txt'),
        ("0 1 a a heavy\n1\n", 'line 1: "heavy" is not a cost'),
        ("0 1 a a nan\n1\n", "NaN"),
        ("0 1 a a\n1 2 a a 0 0\n", "line 2: it has 6 fields"),
        ("0 1 a a\n", "no path"),
    ],
)
def test_bad_text_is_named(text, message, tmp_path):
    with pytest.raises(AsrkitError, match=f"G.txt.*{message}"):
        read(tmp_path / "G.txt", text)


@pytest.mark.parametrize(("form", "offset"), [("const", 49), ("const", 57), ("vector", 50)])
def test_counts_are_checked_against_the_size(form, offset, tmp_path):
    write(random_fst(0), form, path := tmp_path / "a.fst")
    content = bytearray(path.read_bytes())
    struct.pack_into("<q", content, offset, 10**15)
    path.write_bytes(content)
    with pytest.raises(AsrkitError, match=r"1,000,000,000,000,000 (states|arcs)"):
        read(path)


def test_other_types_are_refused_by_name(tmp_path):
    write(random_fst(0), "const", path := tmp_path / "a.fst")
    path.write_bytes(path.read_bytes().replace(b"const", b"ngram"))
    with pytest.raises(AsrkitError, match=r"ngram.*fstprint"):
        read(path)
