import numpy as np
import pytest

from asrkit.hmm.alignment import context_windows, convert_alignment, phone_segments
from tests.oracles.systems import CONTEXTS, Hmms, random_transitions, small_language, windows_of

PHONES = small_language().phones
SHAPES = [(1, 1), (3, 5), "irregular", "branching"]
# A list is the phones of an aligned utterance; a number is the frames of an unaligned one.
BATCH = [4, [7, 7, 7, 1], [12], 3, 0, [1, 6, 10, 15, 2, 17], [], [9, 9], 2]


def random_batch(random, hmms, batch):
    return [
        each if isinstance(each, int) else (each, hmms.random_visits(random, each))
        for each in batch
    ]


def packed(hmms, batch):
    parts = [[0] * each if isinstance(each, int) else hmms.alignment(*each) for each in batch]
    alignment = np.array([step for part in parts for step in part], np.int32)
    return alignment, np.array([len(part) for part in parts])


def durations(phones, visits):
    return [sum(1 + visit[3] for visit in visits if visit[0] == i) for i in range(len(phones))]


@pytest.mark.parametrize("shape", SHAPES)
def test_segments_and_windows_stay_within_their_utterances(shape):
    random = np.random.default_rng(0)
    hmms = Hmms(random_transitions(random, PHONES, shape=shape))
    batch = random_batch(random, hmms, BATCH)
    alignment, lengths = packed(hmms, batch)
    frame, segments, windows = 0, [], []
    for each in batch:
        if isinstance(each, int):
            frame += each
            continue
        for window, length in zip(windows_of(each[0], 5, 1), durations(*each), strict=True):
            segments.append([window[1], frame, length])
            windows += [window] * length
            frame += length
    assert np.column_stack(phone_segments(hmms.model, alignment)).tolist() == segments
    assert context_windows(hmms.model, alignment, lengths, 5, 1).tolist() == windows


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("width", "centre"), CONTEXTS)
def test_conversion_gives_the_same_visits_under_the_new_tree(shape, width, centre):
    random = np.random.default_rng(width + centre)
    old = Hmms(random_transitions(random, PHONES, 3, 1, shape))
    new = Hmms(random_transitions(random, PHONES, width, centre, shape))
    batch = random_batch(random, old, BATCH)
    converted = convert_alignment(*packed(old, batch), old.model, new.model)
    np.testing.assert_array_equal(converted, packed(new, batch)[0])


@pytest.mark.parametrize("lengths", [[3, 2], [0]])
def test_a_batch_with_no_alignment_converts_to_zeros(lengths):
    model = random_transitions(np.random.default_rng(0), PHONES)
    converted = convert_alignment(np.zeros(sum(lengths), np.int32), np.array(lengths), model, model)
    assert converted.tolist() == [0] * sum(lengths)
