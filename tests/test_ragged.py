import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from asrkit.kernels.ragged import gather_rows, group_rows, offsets_of, ranges, rows_of

LENGTHS = st.lists(st.integers(0, 6), max_size=8)
repeatable = settings(derandomize=True, deadline=None, database=None, max_examples=50)


def integers(values):
    return np.array(values, np.int64)


@repeatable
@given(LENGTHS)
@example([])
def test_offsets_and_rows(lengths):
    sums = [sum(lengths[:stop]) for stop in range(len(lengths) + 1)]
    assert offsets_of(integers(lengths)).tolist() == sums
    rows = [row for row, length in enumerate(lengths) for _ in range(length)]
    assert rows_of(integers(lengths)).tolist() == rows


@pytest.mark.parametrize("dtype", [np.uint8, np.int32])
def test_offsets_outgrow_the_type_of_the_lengths(dtype):
    largest = np.iinfo(dtype).max
    assert offsets_of(np.full(3, largest, dtype))[-1] == 3 * largest


@repeatable
@given(st.lists(st.tuples(st.integers(-5, 50), st.integers(0, 5)), max_size=8))
@example([])
def test_ranges(runs):
    expected = [value for start, length in runs for value in range(start, start + length)]
    assert ranges(*integers(runs).reshape(-1, 2).T).tolist() == expected


@pytest.mark.parametrize("rows", [[], [1], [3, 0, 1, 3]])
def test_gather_rows(rows):
    elements = [[0, 1], [], [2], [3, 4, 5]]
    positions, indices = gather_rows(integers([0, 2, 2, 3, 6]), integers(rows))
    expected = [(position, index) for position, row in enumerate(rows) for index in elements[row]]
    assert list(zip(positions, indices, strict=True)) == expected


@repeatable
@given(LENGTHS, st.integers(1, 10))
def test_groups_cover_the_rows_and_are_as_full_as_the_budget_allows(lengths, budget):
    groups = list(group_rows(integers(lengths), budget))
    rows = list(range(len(lengths)))
    assert [row for group in groups for row in rows[group]] == rows
    for group in groups:
        assert sum(lengths[group]) <= budget or len(lengths[group]) == 1
    for group in groups[:-1]:
        assert sum(lengths[group.start : group.stop + 1]) > budget
