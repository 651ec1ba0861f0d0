"""Any tree as a look-up table, in which no two lines overlap."""

from collections.abc import Iterator

import numpy as np

from asrkit.lang.phones import PhoneSet
from asrkit.lang.selection import PhoneNames
from asrkit.tree.table import ANY
from asrkit.tree.tree import LEAF, Tree


def format_table(tree: Tree, phones: PhoneSet) -> str:
    """A line for each leaf. Pdfs are named by their numbers."""
    names = PhoneNames(phones, tree.shares_variants)
    lines = [f"# width {tree.width}, centre {tree.centre}: the phones, the pdf class, the pdf"]
    for pdf, (*window, classes) in sorted(_leaves(tree), key=lambda leaf: leaf[0]):
        fields = (ANY if mask.all() else ",".join(names.describe(mask)) for mask in window)
        lines.append(f"{' '.join(fields)} {','.join(map(str, np.flatnonzero(classes)))} {pdf}")
    return "\n".join(lines) + "\n"


def _leaves(tree: Tree) -> Iterator[tuple[int, list[np.ndarray]]]:
    """Each leaf's pdf, and for each column a mask of the values that lead to it."""
    starts: dict[tuple[int, bytes], np.ndarray] = {}
    for phone, roots in enumerate(tree.roots):
        for root in np.unique(roots[roots >= 0]).tolist():
            key = root, (roots == root).tobytes()
            starts.setdefault(key, np.zeros(len(tree.roots), bool))[phone] = True
    pending = []
    for (root, classes), members in starts.items():
        window = [members if n == tree.centre else np.ones_like(members) for n in range(tree.width)]
        pending.append((root, [*window, np.frombuffer(classes, bool)]))
    while pending:
        node, masks = pending.pop()
        column, question, yes, no = tree.nodes[node].tolist()
        if column == LEAF:
            yield question, masks
            continue
        answers = tree.questions[question, : len(masks[column])]
        for child, part in ((yes, masks[column] & answers), (no, masks[column] & ~answers)):
            if part.any():
                pending.append((child, [*masks[:column], part, *masks[column + 1 :]]))
