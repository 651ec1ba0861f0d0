"""Kaldi's `ContextDependency`: a tree of constant, table and split event maps."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from asrkit.kaldi.tokens import Tokens
from asrkit.tree.tree import LEAF, Tree

MAX_WIDTH, MAX_DEPTH, MAX_QUESTION_BYTES = 9, 20_000, 1 << 28
_PDF_CLASS = -1  # the key that asks for it; the others are positions in the window


class _Branching(NamedTuple):
    """A table or split whose children are still being read. A child of None has no answer."""

    column: int
    yes_values: tuple[int, ...] | None  # None in a table, where child i is for the value i
    size: int
    children: list[int | None]


class _Nodes:
    """Rows as in `Tree.nodes`, each after its children."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.rows: list[tuple[int, int, int, int]] = []
        self.depths: list[int] = []
        self.questions: dict[tuple[bool, tuple[int, ...]], int] = {}  # (about the class, the set)

    def leaf(self, pdf: int) -> int:
        return self._add((LEAF, pdf, 0, 0), 0)

    def join(self, branching: _Branching) -> int | None:
        """A chain of questions. Values without an answer, which never occur, go to its end."""
        column, yes_values, _, children = branching
        answers = [(value, child) for value, child in enumerate(children) if child is not None]
        if not answers:
            return None
        node = answers.pop()[1]
        for value, child in reversed(answers):
            key = column == self.width, (value,) if yes_values is None else yes_values
            question = self.questions.setdefault(key, len(self.questions))
            depth = 1 + max(self.depths[child], self.depths[node])
            node = self._add((column, question, child, node), depth)
        return node

    def _add(self, row: tuple[int, int, int, int], depth: int) -> int:
        self.rows.append(row)
        self.depths.append(depth)
        return len(self.rows) - 1


def read_tree(path: Path, kaldi_phones: np.ndarray, num_classes: np.ndarray) -> Tree:
    """Both arrays are indexed by our phone id. Several phones may stand for one of Kaldi's."""
    tokens = Tokens(path)
    tokens.expect("ContextDependency")
    width, centre = tokens.integer(), tokens.integer()
    tokens.check(
        0 <= centre < width <= MAX_WIDTH,
        f"its context is position {centre} of {width} phones, where {MAX_WIDTH} is the limit",
    )
    if tokens.accept("ToLength"):  # old trees begin with a map that nothing uses
        _read_map(tokens, _Nodes(width))
    tokens.expect("ToPdf")
    nodes = _Nodes(width)
    root = _read_map(tokens, nodes)
    tokens.expect("EndContextDependency")
    if root is None:
        raise tokens.damaged("the tree has no leaves")
    tokens.check(nodes.depths[root] <= MAX_DEPTH, f"it is more than {MAX_DEPTH:,} questions deep")

    shape = len(nodes.questions), max(len(kaldi_phones), int(num_classes.max()))
    tokens.check(shape[0] * shape[1] <= MAX_QUESTION_BYTES, "it asks too many distinct questions")
    questions = np.zeros(shape, bool)
    for (is_about_class, values), question in nodes.questions.items():
        asked = np.arange(num_classes.max()) if is_about_class else kaldi_phones
        questions[question, : len(asked)] = np.isin(asked, values)
    roots = np.where(np.arange(num_classes.max()) < num_classes[:, None], root, -1)
    tree = Tree(width, centre, roots, np.array(nodes.rows, np.int64), questions)
    _lower_roots(tree)
    return tree


def _read_map(tokens: Tokens, nodes: _Nodes) -> int | None:
    """With a stack of its own, since a tree may be deeper than Python's."""
    stack = [whole := _Branching(0, None, 1, [])]
    while not whole.children:
        if len(stack[-1].children) == stack[-1].size:
            finished = stack.pop()
            tokens.expect(")" if finished.yes_values is None else "}")
            stack[-1].children.append(nodes.join(finished))
        elif (kind := tokens.expect("CE", "SE", "TE", "NULL")) == "NULL":
            stack[-1].children.append(None)
        elif kind == "CE":
            tokens.check((pdf := tokens.integer()) >= 0, "a leaf has a negative pdf")
            stack[-1].children.append(nodes.leaf(pdf))
        else:
            stack.append(_open_branching(tokens, nodes.width, is_table=kind == "TE"))
    return whole.children[0]


def _open_branching(tokens: Tokens, width: int, *, is_table: bool) -> _Branching:
    key = tokens.integer()
    tokens.check(_PDF_CLASS <= key < width, f"it asks about position {key} of {width} phones")
    values, size = (None, tokens.count("entries")) if is_table else (tuple(tokens.integers()), 2)
    tokens.expect("(" if is_table else "{")
    return _Branching(width if key == _PDF_CLASS else key, values, size, [])


def _lower_roots(tree: Tree) -> None:
    """Move each root past the questions that its phone and pdf class answer."""
    phones, classes = np.nonzero(tree.roots >= 0)
    while len(phones):
        rows = tree.nodes[tree.roots[phones, classes]]
        known = (rows[:, 0] == tree.centre) | (rows[:, 0] == tree.width)
        phones, classes, (column, question, yes, no) = phones[known], classes[known], rows[known].T
        answers = tree.questions[question, np.where(column == tree.width, classes, phones)]
        tree.roots[phones, classes] = np.where(answers, yes, no)
