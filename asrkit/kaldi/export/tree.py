"""A decision tree as Kaldi's `ContextDependency`, which gives every context the same pdf."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from asrkit.kaldi.export.tokens import Part, as_file, encode, integer_list, unsigned
from asrkit.tree.tree import LEAF, Tree

_PDF_CLASS = -1  # the key that asks for it; the others are positions in the window

_Group = tuple[tuple[int, ...], list[int]]  # a root for each pdf class, and the phones with those


def encode_tree(tree: Tree) -> bytes:
    groups = defaultdict(list)
    for phone, roots in enumerate(tree.roots.tolist()[1:], 1):
        groups[tuple(root for root in roots if root >= 0)].append(phone)
    head = "ContextDependency", tree.width, tree.centre, "ToPdf"
    return as_file([*head, *_by_phone(tree, list(groups.items())), "EndContextDependency"])


def _by_phone(tree: Tree, groups: list[_Group]) -> Iterator[Part]:
    """Kaldi has one root, so questions about the phone and its pdf class lead to each of ours."""
    if len(groups) > 1:
        yes, no = groups[: len(groups) // 2], groups[len(groups) // 2 :]
        asked = sorted(phone for _, phones in yes for phone in phones)
        yield from ("SE", tree.centre, integer_list(asked), "{")
        yield from (*_by_phone(tree, yes), *_by_phone(tree, no), "}")
    elif len(set(roots := groups[0][0])) == 1:
        yield from _below(tree, roots[0])
    else:
        yield from ("TE", _PDF_CLASS, unsigned(len(roots)), "(")
        yield from (*(part for root in roots for part in _below(tree, root)), ")")


def _below(tree: Tree, root: int) -> Iterator[Part]:
    """With a stack of its own, since a tree may be deeper than Python's."""
    stack: list[int | None] = [root]
    while stack:
        if (node := stack.pop()) is None:
            yield "}"
            continue
        column, question, yes, no = tree.nodes[node].tolist()
        if column == LEAF:
            yield encode("CE", question)
        else:
            key = _PDF_CLASS if column == tree.width else column
            yield encode("SE", key, integer_list(np.flatnonzero(tree.questions[question])), "{")
            stack += None, no, yes
