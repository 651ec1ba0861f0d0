"""The cheapest edits between two sequences of tokens, as NIST's sclite chooses them.

The table of costs is that of Wagner and Fischer (1974), "The string-to-string correction problem".
"""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np
from rapidfuzz.distance import Levenshtein

_SUBSTITUTION, _GAP = 4, 3  # sclite's costs; a gap is a deletion or an insertion
_BLOCK_ROWS = 256  # of the table, held at one time


class Edit(Enum):
    RIGHT = "C"
    SUBSTITUTION = "S"
    DELETION = "D"
    INSERTION = "I"


class EditCounts(NamedTuple):
    substitutions: int
    deletions: int
    insertions: int


def count_edits(reference: Sequence[str], hypothesis: Sequence[str]) -> EditCounts:
    """The counts of `find_edits`, which is only called when the cheapest alignments disagree."""
    cost, substitutions = _cheapest(reference, hypothesis, nudge=1)
    if substitutions != _cheapest(reference, hypothesis, nudge=-1)[1]:
        substitutions = find_edits(reference, hypothesis).count(Edit.SUBSTITUTION)
    gaps = (cost - _SUBSTITUTION * substitutions) // _GAP
    deletions = (gaps + len(reference) - len(hypothesis)) // 2
    return EditCounts(substitutions, deletions, gaps - deletions)


def _cheapest(reference: Sequence[str], hypothesis: Sequence[str], nudge: int) -> tuple[int, int]:
    """The least cost, and the fewest (`nudge` 1) or most (-1) substitutions that it can have."""
    scale = len(reference) + 1  # so that all the nudges together weigh less than one unit of cost
    weights = (_GAP * scale, _GAP * scale, _SUBSTITUTION * scale + nudge)
    total = Levenshtein.distance(reference, hypothesis, weights=weights)
    substitutions = nudge * total % scale
    return (total - nudge * substitutions) // scale, substitutions


def right_tokens(reference: Sequence[str], hypothesis: Sequence[str]) -> list[bool]:
    """Whether each token of the hypothesis is paired with its equal."""
    edits = find_edits(reference, hypothesis)
    return [edit is Edit.RIGHT for edit in edits if edit is not Edit.DELETION]


def find_edits(reference: Sequence[str], hypothesis: Sequence[str]) -> list[Edit]:
    """In order. Going back from the end, ties go to a pair of tokens, then to an insertion."""
    ids: dict[str, int] = {}
    spoken, heard = (
        np.array([ids.setdefault(token, len(ids)) for token in tokens], np.int32)
        for tokens in (reference, hypothesis)
    )
    # Only each block's first row is kept, and the rest is computed again on the way back.
    starts = range(0, len(spoken), _BLOCK_ROWS)
    first_rows = [np.zeros(len(heard) + 1, np.int32)]
    for start in starts[:-1]:
        block = _savings(first_rows[-1], spoken[start : start + _BLOCK_ROWS], heard)
        first_rows.append(block[-1].copy())
    edits: list[Edit] = []
    column = len(heard)
    for start in reversed(starts):
        tokens = spoken[start : start + _BLOCK_ROWS]
        block = _savings(first_rows.pop()[: column + 1], tokens, heard[:column])
        column = _trace_back(block, tokens.tolist(), heard[:column].tolist(), edits)
    return [Edit.INSERTION] * column + edits[::-1]


def _savings(first_row: np.ndarray, spoken: np.ndarray, heard: np.ndarray) -> np.ndarray:
    """[i, j] is what the best alignment of i and j tokens saves over one that is all gaps.

    Gaps save nothing, so a running maximum does all the insertions of a row at once.
    """
    gains = np.where(spoken[:, None] == heard, np.int8(2 * _GAP), np.int8(2 * _GAP - _SUBSTITUTION))
    table = np.zeros((len(spoken) + 1, len(heard) + 1), np.int32)
    table[0] = first_row
    for above, row, gain in zip(table, table[1:], gains, strict=False):
        np.maximum.accumulate(np.maximum(above[:-1] + gain, above[1:]), out=row[1:])
    return table


def _trace_back(table: np.ndarray, spoken: list[int], heard: list[int], edits: list[Edit]) -> int:
    """Add the edits from the table's last cell to its first row. Returns the column reached."""
    row, column, saving = len(spoken), len(heard), table.item
    while row and column:
        here, is_same = saving(row, column), spoken[row - 1] == heard[column - 1]
        if is_same or here == saving(row - 1, column - 1) + 2 * _GAP - _SUBSTITUTION:
            edit = Edit.RIGHT if is_same else Edit.SUBSTITUTION
        else:
            edit = Edit.INSERTION if here == saving(row, column - 1) else Edit.DELETION
        edits.append(edit)
        row -= edit is not Edit.INSERTION
        column -= edit is not Edit.DELETION
    edits += [Edit.DELETION] * row
    return column
