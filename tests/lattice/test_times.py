import numpy as np

from asrkit.lattice.header import Utterance
from asrkit.lattice.lattice import WordLattice
from asrkit.lattice.times import format_ctm, phone_names, phone_segments, word_times
from tests.lattice.samples import HEADER

# A pause, "a" with a pause, noise, "b" and "a".
LINE = WordLattice(
    *np.array([[0, 1, 2, 3, 4], [1, 2, 3, 4, 5], [0, 2, 1, 3, 2], [-1, 0, 0, 0, 0]]),
    np.array([0, 2, 1, 3, 2]),
    *np.zeros((3, 5)),
    alignment=np.array([2, 1, 6, 5, 2, 4, 8, 7, 7, 6, 5]),
    frames=np.array([0, 2, 5, 6, 9, 11]),
)
PATH = np.arange(5)


def test_ctm_leaves_out_pauses_and_fillers():
    confidences = np.array([0, 0.5, 0, 1.0001, 0.25])
    assert format_ctm("u", word_times(HEADER, Utterance("u", "s"), LINE, PATH, confidences)) == (
        "u 1 0.020 0.020 a 0.500\nu 1 0.060 0.030 b 1.000\nu 1 0.090 0.020 a 0.250\n"
    )


def test_removed_audio_counts_within_a_word_and_not_at_its_edges():
    utterance = Utterance("u", "s", ((9, 4.0), (0, 1.0), (3, 2.0)), duration=7.105)
    assert format_ctm("u", word_times(HEADER, utterance, LINE, PATH)) == (
        "u 1 1.020 2.020 a\nu 1 3.060 0.030 b\nu 1 7.090 0.015 a\n"
    )


def test_phones_tile_the_path():
    ids, starts, ends = phone_segments(HEADER, LINE, PATH)
    assert phone_names(HEADER, ids) == ["SIL", "A", "SIL", "SIL", "B", "A"]
    assert (starts.tolist(), ends.tolist()) == ([0, 2, 4, 5, 6, 9], [2, 4, 5, 6, 9, 11])
