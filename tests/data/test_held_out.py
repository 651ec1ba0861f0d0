import pytest
from lhotse import CutSet, MonoCut, SupervisionSegment

from asrkit.data.corpus import Corpus
from asrkit.data.held_out import hold_out_share
from asrkit.errors import AsrkitError


def corpus_of(counts, step=1):
    """Each speaker has that many utterances of one second."""
    names = [(f"s{s}-{n}", f"s{s}") for s, count in enumerate(counts) for n in range(count)][::step]
    cuts = [MonoCut(u, 0, 1, 0, [SupervisionSegment(u, u, 0, 1, speaker=s)]) for u, s in names]
    references = {name: [name] for name, _ in names}
    return Corpus({"train": CutSet.from_cuts(cuts)}, {"train": references}, {"train": []})


@pytest.mark.parametrize(
    ("counts", "held", "are_speakers"),
    [
        ([5] * 20, 10, True),
        ([10] * 3, 10, True),
        ([80, 10, 110], 10, True),
        ([50], 5, False),
        ([50, 50], 10, False),
        ([98, 1, 1], 10, False),
        ([2], 1, False),
    ],
)
def test_speakers_are_held_out_where_there_are_enough(counts, held, are_speakers, caplog):
    whole = corpus_of(counts)
    split = hold_out_share(whole, 0.1)
    train, dev = split.speakers("train"), split.speakers("dev")
    assert len(dev) == held
    assert sorted([*train, *dev]) == sorted(whole.references["train"])
    assert set(dev) == set(split.cuts["dev"].ids)
    assert set(dev.values()).isdisjoint(train.values()) == are_speakers
    assert ("in place of whole speakers" in caplog.text) != are_speakers
    assert hold_out_share(corpus_of(counts, -1), 0.1).speakers("dev") == dev


def test_something_is_always_left_to_train_on():
    assert list(hold_out_share(corpus_of([1]), 0.5).cuts) == ["train"]
    assert len(hold_out_share(corpus_of([1, 1, 1]), 0.99).cuts["train"]) == 1
    with pytest.raises(AsrkitError, match=r"corpus\.held_out_share is 10"):
        hold_out_share(corpus_of([9]), 10)
