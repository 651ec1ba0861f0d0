import numpy as np
import pytest

from asrkit.tree.halves import Divider
from asrkit.tree.statistics import TreeStats


@pytest.mark.parametrize("seed", range(20))
def test_every_distinct_division_with_frames_enough_is_found_once(seed):
    random = np.random.default_rng(seed)
    events, moments = random.integers(6, size=(40, 3)), random.normal(size=(40, 5))
    moments[:, 0] = random.integers(1, 9, 40)
    questions, askable = random.random((30, 6)) < 0.5, [range(20), range(20), range(20, 30)]
    divide = Divider(TreeStats(events, moments), questions, askable)
    for size in 40, 0, 1, 9:  # one after the other, as they share their memory
        members, expected = np.sort(random.choice(40, size, replace=False)), {}
        for column, own in enumerate(askable):
            for question in own:
                answers = questions[question, events[members, column]]
                sides = members[answers], members[~answers]
                if min(moments[side, 0].sum() for side in sides) >= 10:
                    key = column, frozenset(map(tuple, sides))
                    expected.setdefault(key, [column, question, *moments[sides[0]].sum(0)])
        found = np.hstack(divide(members, 10))
        np.testing.assert_allclose(found, np.reshape(list(expected.values()), (-1, 7)), atol=1e-12)
