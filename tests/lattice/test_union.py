from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from asrkit.lang.phones import PhoneSet
from asrkit.lattice.archive import pack_lattice, unpack_lattice
from asrkit.lattice.best_path import Weighting
from asrkit.lattice.confidence import arc_posteriors
from asrkit.lattice.header import Utterance
from asrkit.lattice.times import phone_names, phone_segments, word_times
from asrkit.lattice.union import CommonHeader, rebalanced, union
from tests.lattice.samples import HEADER, assert_same, every_path, path_score, sample_lattice

OTHER = replace(
    HEADER,
    words=("A", "CITTÀ", "[cough]", "d"),
    fillers=frozenset({3}),
    weighting=Weighting(4.0, -1.0),
    phones=PhoneSet((("SIL", ""), ("A", "S"), ("C", "S"), ("D", "S")), ("SIL",)),
)


def readings(header, lattice, with_phones):
    """The summed probability of each sequence of timed words and phones."""
    paths, result = every_path(lattice), Counter()
    scores = np.array([path_score(lattice, path, header.weighting) for path in paths])
    for path, score in zip(paths, scores - np.logaddexp.reduce(scores), strict=True):
        path = np.array(path, int)
        words = word_times(header, Utterance("", ""), lattice, path)
        key = [(word.text.lower(), round(word.start, 3), round(word.end, 3)) for word in words]
        ids, starts, ends = phone_segments(header, lattice, path)
        key += zip(phone_names(header, ids), starts, ends, strict=True) if with_phones else []
        result[tuple(key)] += np.exp(score)
    return result


@pytest.mark.parametrize("other", [HEADER, OTHER, replace(OTHER, frame_seconds=0.03)])
@pytest.mark.parametrize(("seed", "states"), [(0, 1), (1, 4), (2, 6)])
def test_posteriors_are_averaged_and_words_phones_and_times_kept(other, seed, states):
    headers, lattices = [HEADER, other], [sample_lattice(9, 5), sample_lattice(seed, states)]
    common, expected = CommonHeader(headers), Counter()
    converted = [common.convert(*item) for item in enumerate(lattices)]
    joined = union(converted, common.header.weighting, [3, 1])
    assert_same(unpack_lattice(common.header, pack_lattice(common.header, joined)), joined)
    is_aligned = len(joined.alignment) > 0
    assert is_aligned == (other.frame_seconds == 0.01 or states == 1)
    for header, lattice, share in zip(headers, lattices, (0.75, 0.25), strict=True):
        expected.update({k: share * p for k, p in readings(header, lattice, is_aligned).items()})
    assert readings(common.header, joined, is_aligned) == pytest.approx(expected, rel=1e-3)
    assert len(common.header.words) == (4 if other is HEADER else 6)
    assert len(common.header.transitions.pdfs) == (9 if other is HEADER else 17)


@pytest.mark.parametrize(
    ("weighting", "scale"), [(HEADER.weighting, 1.5), (Weighting(3.0, 1.0), 2)]
)
def test_the_systems_keep_their_shares_under_any_weighting(weighting, scale):
    joined = union([sample_lattice(9, 5), sample_lattice(2, 6)], HEADER.weighting, [3, 1])
    balanced = rebalanced(joined, HEADER.weighting, weighting, scale)
    before, after = (arc_posteriors(each, weighting, scale)[:2] for each in (joined, balanced))
    assert after == pytest.approx([0.75, 0.25], abs=1e-3) and abs(before[0] - 0.75) > 0.01
