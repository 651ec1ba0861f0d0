import numpy as np
import pytest
import torch

from asrkit.errors import AsrkitError
from asrkit.features.normalization import Cmvn

LENGTHS = np.array([30, 0, 12, 50, 0, 7])
SPEAKERS = np.array([7, 7, 2, 7, 4, 2])


@pytest.mark.parametrize("variance", [False, True])
@pytest.mark.parametrize(("by", "owners"), [("speaker", SPEAKERS), ("utterance", np.arange(6))])
def test_equals_standardizing_each_group_alone(by, owners, variance):
    # The offset is so large that float32 sums of squares would lose the variance.
    features = np.random.default_rng(0).normal(3000, 2, (LENGTHS.sum(), 5)).astype(np.float32)
    output = Cmvn(by, variance)(torch.tensor(features), LENGTHS, SPEAKERS)
    assert output.dtype == torch.float32
    frame_owners = np.repeat(owners, LENGTHS)
    for owner in set(frame_owners):
        own = features[frame_owners == owner].astype(float)
        expected = (own - own.mean(0)) / (own.std(0) if variance else 1)
        np.testing.assert_allclose(output.numpy()[frame_owners == owner], expected, atol=3e-4)


def test_constant_features_become_zero():
    output = Cmvn("utterance", True)(torch.full((8, 3), -76.4), np.array([1, 7]), np.zeros(2, int))
    assert torch.equal(output, torch.zeros(8, 3))


def test_none_changes_nothing():
    features = torch.arange(99.0)[:, None]
    assert torch.equal(Cmvn("none", True)(features, LENGTHS, SPEAKERS), features)


def test_an_empty_batch():
    nothing = np.zeros(0, np.int64)
    assert Cmvn("speaker", True)(torch.zeros(0, 3), nothing, nothing).shape == (0, 3)


def test_runs_on_a_device_whose_data_cannot_be_read():
    output = Cmvn("speaker", True)(torch.zeros(99, 3, device="meta"), LENGTHS, SPEAKERS)
    assert (output.device.type, output.shape) == ("meta", (99, 3))


def test_refuses_an_unknown_group():
    with pytest.raises(AsrkitError, match=r"features\.normalize_by"):
        Cmvn("speakers", False)
