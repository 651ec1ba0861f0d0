import numpy as np
import pytest

from asrkit.scoring.confidence import confidence_auc


def test_auc_is_the_share_of_pairs_in_order():
    generator = np.random.default_rng(0)
    is_right = generator.random(200) < 0.7
    values = generator.integers(0, 5, 200) + is_right
    wins = [(a > b) + (a == b) / 2 for a in values[is_right] for b in values[~is_right]]
    assert confidence_auc(values.tolist(), is_right.tolist()) == pytest.approx(np.mean(wins))


@pytest.mark.parametrize("is_right", [[], [True], [False, False]])
def test_auc_takes_both_kinds_of_word(is_right):
    assert confidence_auc([0.5] * len(is_right), is_right) is None
