import numpy as np
import pytest

from asrkit.kernels.ragged import distinct_rows
from asrkit.statistics import total
from asrkit.tree.statistics import TreeStats
from tests.oracles.gaussians import random_features


@pytest.mark.parametrize(("rows", "columns", "top"), [(0, 3, 5), (300, 3, 4), (300, 9, 10**6)])
def test_distinct_rows_equal_numpys_even_when_keys_would_overflow(rows, columns, top):
    random = np.random.default_rng(0)
    values = random.choice([0, 1, top], (rows, columns)).repeat(2, axis=0)
    distinct, inverse = distinct_rows(values)
    np.testing.assert_array_equal(distinct, np.unique(values, axis=0))
    np.testing.assert_array_equal(distinct[inverse], values)


def random_case(count):
    random = np.random.default_rng(0)
    frames, events = random.integers(100, size=count), random.integers(3, size=(count, 4))
    return random_features(random, 100, 2), frames, events


@pytest.mark.parametrize("count", [1, 17000])
def test_each_event_has_the_moments_of_its_frames(count):
    features, frames, events = random_case(count)
    stats = TreeStats.gather(features, frames, events)
    np.testing.assert_array_equal(stats.events, np.unique(events, axis=0))
    for event, moments in zip(stats.events, stats.moments, strict=True):
        values = features.double().numpy()[frames[(events == event).all(1)]]
        np.testing.assert_allclose(moments, [len(values), *values.sum(0), *(values**2).sum(0)])


def test_parts_with_different_events_add_up_to_the_whole():
    features, frames, events = random_case(120)
    cuts = slice(0, 0), slice(0, 5), slice(5, 70), slice(70, 70), slice(70, 120)
    summed = total(TreeStats.gather(features, frames[cut], events[cut]) for cut in cuts)
    whole = TreeStats.gather(features, frames, events)
    np.testing.assert_array_equal(summed.events, whole.events)
    np.testing.assert_allclose(summed.moments, whole.moments)
