import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from asrkit.speech.batches import BATCH_SECONDS, plan_batches, seconds_of
from asrkit.speech.pieces import cut_at_pauses
from asrkit.speech.sources import WaveSource
from asrkit.speech.voices import group_by_voice

RATE = 4000
QUICK = settings(max_examples=25, deadline=None, derandomize=True)


def babble(*seconds, level=1.0):
    """Pauses and syllables of noise in turn, and a mask of the syllables' stretches."""
    random = np.random.default_rng(0)
    is_speech = np.repeat(np.arange(len(seconds)) % 2 == 1, [round(s * RATE) for s in seconds])
    syllables = np.where(np.arange(len(is_speech)) // (RATE // 8) % 2, 0.3, 0.03)
    samples = np.where(is_speech, syllables, 0.002) * random.normal(size=len(is_speech))
    return (level * samples).astype(np.float32), is_speech


def covered(pieces, length):
    counts = np.zeros(length, int)
    for start, stop in pieces:
        counts[start:stop] += 1
    return counts


@pytest.mark.parametrize("level", [1.0, 0.01])
def test_cuts_fall_in_pauses(level):
    samples, is_speech = babble(1, 6, 0.5, 7, 0.4, 8, 0.6, 3, 0.5, 9, 0.3, level=level)
    pieces = cut_at_pauses(samples, RATE, 10)
    assert len(pieces) == 5
    assert not is_speech[pieces[:, 0]].any() and not is_speech[pieces[:, 1] - 1].any()
    assert (covered(pieces, len(samples)) == 1).all()


def test_a_known_pause_is_preferred():
    samples, _ = babble(0, 14)
    pieces = cut_at_pauses(samples, RATE, 10, np.array([6 * RATE]))
    assert pieces.tolist() == [[0, 6 * RATE], [6 * RATE, 14 * RATE]]


@QUICK
@given(st.lists(st.floats(0, 25), min_size=1, max_size=6), st.floats(1, 20))
def test_pieces_are_ordered_short_and_hold_all_the_speech(seconds, longest):
    samples, is_speech = babble(*(s if s > 0.3 else 0 for s in seconds))
    pieces = cut_at_pauses(samples, RATE, longest)
    lengths = pieces[:, 1] - pieces[:, 0]
    assert (np.diff(pieces.ravel()) >= 0).all() and pieces.max(initial=0) <= len(samples)
    assert ((lengths > 0) & (lengths <= (longest + 0.02) * RATE)).all()
    assert (covered(pieces, len(samples))[is_speech] == 1).all()


def test_voices_that_take_turns_are_told_apart():
    random, truth = np.random.default_rng(0), [0, 1, 0, 2, 2, 1, 0, 1]
    means, mixes = 2 * random.normal(size=(3, 20)), random.normal(size=(3, 20, 20)) / 4
    pieces = [means[voice] + random.normal(size=(600, 20)) @ mixes[voice] for voice in truth]
    *labels, last = group_by_voice([*pieces, pieces[0][:5]], 0.01)
    np.testing.assert_array_equal(np.equal.outer(labels, labels), np.equal.outer(truth, truth))
    assert last == labels[-1]
    assert len(set(group_by_voice([np.ones((300, 13))] * 3, 0.01))) == 1


@QUICK
@given(
    st.lists(st.tuples(st.floats(0, 5000), st.sampled_from([None, "a", "b"])), max_size=12),
    st.booleans(),
)
def test_batches_are_bounded_and_hold_each_recording_once_and_in_order(recordings, mix):
    sources = {i: WaveSource("", RATE, s, None, who) for i, (s, who) in enumerate(recordings)}
    batches = plan_batches(sources, mix * BATCH_SECONDS)
    assert all(seconds_of(batch) <= 2 * BATCH_SECONDS for batch in batches)
    assert mix or all(len({each.source.speaker for each in batch}) == 1 for batch in batches)
    for index, source in sources.items():
        own = [each for batch in batches for each in batch if each.recording == index]
        assert [each.number for each in own] == list(range(own[0].parts))
        assert seconds_of(own) == pytest.approx(source.seconds)
