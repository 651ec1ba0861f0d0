"""`asrkit graph` on OpenFst files, against the enumerated paths of random transducers."""

import math
from collections import defaultdict

import kaldifst
import numpy as np
import pytest

from tests.recipes.harness import asrkit


def random_fst(random, path, is_acceptor=False):
    """Without loops, and with epsilons."""
    lines = ["0 1 1 1 0.25", "1 0.5"]
    for source in random.integers(5, size=14):
        label, word = random.integers(3, size=2)
        to, cost = source + random.integers(1, 3), random.integers(1, 40) / 8
        lines.append(f"{source} {to} {label} {label if is_acceptor else word} {cost}")
    path.write_text(text := "\n".join([*lines, "6", ""]))
    return text


def paths(text):
    """Each as its inputs, its outputs and its cost."""
    rows = [line.split() for line in text.splitlines()]
    waiting = [(rows[0][0], (), (), 0.0)]
    while waiting:
        state, inputs, outputs, cost = waiting.pop()
        for row in (row for row in rows if row[0] == state):
            if len(row) < 3:
                yield inputs, outputs, cost + sum(map(float, row[1:]))
            else:
                label, word = (() if x == "0" else (x,) for x in row[2:4])
                total = cost + sum(map(float, row[4:]))
                waiting.append((row[1], inputs + label, outputs + word, total))


def costs(found, in_log=False):
    each = defaultdict(list)
    for inputs, outputs, cost in found:
        each[inputs, outputs].append(cost)
    add = (lambda x: -math.log(sum(math.exp(-y) for y in x))) if in_log else min
    return {pair: add(own) for pair, own in each.items()}


def printed(*arguments):
    return asrkit("graph", *arguments).succeeded().output


@pytest.mark.parametrize("seed", range(8))
def test_composing_joins_the_paths_that_meet(seed, tmp_path):
    random, a, b = np.random.default_rng(seed), tmp_path / "a.txt", tmp_path / "b.txt"
    first, second = list(paths(random_fst(random, a))), list(paths(random_fst(random, b)))
    joined = [(x[0], y[1], x[2] + y[2]) for x in first for y in second if x[1] == y[0]]
    assert costs(paths(printed("compose", a, b)), True) == pytest.approx(costs(joined, True))


@pytest.mark.parametrize("in_log", [False, True])
@pytest.mark.parametrize("seed", range(20))
def test_determinizing_and_minimizing_keep_each_cost(seed, in_log, tmp_path):
    text = random_fst(np.random.default_rng(seed), path := tmp_path / "a.txt", is_acceptor=True)
    printed("determinize", path, "--out", tmp_path / "det.fst", *["--log"] * in_log)
    found = list(paths(printed("minimize", tmp_path / "det.fst")))
    assert in_log or len(found) == len(costs(found))
    assert costs(found, in_log) == pytest.approx(costs(paths(text), in_log), abs=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_the_shortest_paths_are_the_cheapest(seed, tmp_path):
    text = random_fst(np.random.default_rng(seed), path := tmp_path / "a.txt")
    found = paths(printed("shortest-path", path, "--count", 3))
    assert sorted(x[2] for x in found) == pytest.approx(sorted(x[2] for x in paths(text))[:3])


def test_minimizing_merges_states_and_symbols_are_kept(tmp_path):
    (words := tmp_path / "words.txt").write_text("<eps> 0\nsí 1\nno 2\n", "utf-8")
    text = "0 1 sí sí\n0 2 no no\n1 3 no no\n2 4 no no\n3\n4\n"
    (path := tmp_path / "a.txt").write_text(text, "utf-8")
    found = printed("minimize", path, "--isymbols", words, "--osymbols", words)
    assert sorted(paths(found)) == sorted(paths(text)) and len(found.splitlines()) == 4
    asrkit("graph", "minimize", path).refused(path, "--isymbols")
    asrkit(
        "graph", "minimize", path, "--out", path, "--isymbols", words, "--osymbols", words
    ).refused("overwritten")


@pytest.mark.parametrize(
    ("action", "text", "advice"),
    [
        (["determinize"], "0 1 1 1\n0 1 1 2\n1", "disambiguation"),
        (
            ["determinize"],
            "0 1 1 1 1\n0 2 1 1 2\n1 1 2 2 3\n2 2 2 2 4\n1 3 3 3\n2 3 4 4\n3",
            "--max-states",
        ),
        (["shortest-path"], "0 0 1 1 -1\n0", "negative"),
        (["compose", "same"], "0 1 1 2\n1", "symbol table"),
    ],
)
def test_what_cannot_be_done_is_explained(action, text, advice, tmp_path):
    (path := tmp_path / "a.txt").write_text(text + "\n")
    action = [path if each == "same" else each for each in action]
    asrkit("graph", *action, path).refused(path, advice)


def compiled(path, text, inputs, outputs):
    """A binary file that holds its symbol tables."""
    tables = [kaldifst.SymbolTable(), kaldifst.SymbolTable()]
    for table, names in zip(tables, (inputs, outputs), strict=True):
        for name in "<eps>", *names:
            table.add_symbol(name)
    given = {"isymbols": tables[0], "osymbols": tables[1]}
    kaldifst.compile(text, **given, keep_isymbols=True, keep_osymbols=True).write(str(path))
    return path


def test_a_files_own_symbols_are_kept_and_must_agree(tmp_path):
    first = compiled(tmp_path / "a.fst", "0 1 é x 1\n0 1 b y 1\n1\n", "éb", "xy")
    second = compiled(tmp_path / "b.fst", "0 1 x c 1\n1\n", "xy", "c")
    printed("compose", first, second, "--out", both := tmp_path / "both.fst")
    assert list(paths(printed("minimize", both, "--out", "-"))) == [(("é",), ("c",), 2)]
    other = compiled(tmp_path / "c.fst", "0 1 x c 1\n1\n", "yx", "c")
    asrkit("graph", "compose", first, other).refused(other, "one table")


def test_log_arcs_are_determinized_in_their_semiring(tmp_path):
    path = compiled(tmp_path / "a.fst", "0 1 a a 1\n0 1 a a 1\n1\n", "a", "a")
    path.write_bytes(path.read_bytes().replace(b"\10\0\0\0standard", b"\3\0\0\0log"))
    [(*_, cost)] = paths(printed("determinize", path))
    assert cost == pytest.approx(1 - math.log(2), abs=1e-3)
