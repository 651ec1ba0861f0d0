import numpy as np
import pytest
import torch

from asrkit.nnet.batches import FEATURE_TYPE, TARGET_TYPE, FrameBatches, FrameFiles, masked
from asrkit.nnet.config import BatchConfig
from asrkit.ranks.world import World, entered

CONTEXT = 2


@pytest.fixture(autouse=True)
def small_buffers(monkeypatch):
    monkeypatch.setattr("asrkit.nnet.batches._BLOCK_FRAMES", 24)
    monkeypatch.setattr("asrkit.nnet.batches._BUFFER_FRAMES", 200)


def numbered(folder, frames):
    """Each frame's feature and target are its index."""
    files = FrameFiles(folder / "features", folder / "targets", frames, 1)
    np.arange(frames).astype(FEATURE_TYPE).tofile(files.features)
    np.arange(frames).astype(TARGET_TYPE).tofile(files.targets)
    return files


@pytest.mark.parametrize("frames", [3, 500, 1203])
@pytest.mark.parametrize(("chunk", "stride", "ranks"), [(1, 1, 1), (4, 3, 1), (4, 1, 3), (1, 3, 2)])
def test_a_pass_covers_the_stream_in_equal_shares(frames, chunk, stride, ranks, tmp_path):
    batches = FrameBatches(numbered(tmp_path, frames), BatchConfig(16, chunk, stride), CONTEXT)
    counts, lengths = np.zeros(frames, int), set()
    for rank in range(ranks):
        with entered(World(rank, ranks)):
            own = list(batches.shuffled([0, 1]))
            lengths |= {len(own), len(batches)}
        for windows, targets in own:
            assert torch.equal(windows[:, CONTEXT:-CONTEXT:stride, 0].long(), targets)
            assert (windows[:, :, 0].diff() % frames == 1).all() and targets.shape == (
                16 // chunk,
                chunk,
            )
            np.add.at(counts, (targets.numpy()[..., None] + np.arange(stride)) % frames, 1)
    assert len(lengths) == 1 and counts.min() >= 1
    assert frames < 500 or counts.mean() < 1.5


def test_a_pass_goes_on_from_any_step_and_each_is_different(tmp_path):
    batches = FrameBatches(numbered(tmp_path, 700), BatchConfig(16, 2, 3), CONTEXT)
    whole, other = ([each.targets.tolist() for each in batches.shuffled([0, n])] for n in (1, 2))
    for first in range(len(whole) + 1):
        assert [each.targets.tolist() for each in batches.shuffled([0, 1], first)] == whole[first:]
    assert whole[0] != other[0]


def test_masks_are_runs_of_every_width_up_to_the_most():
    torch.manual_seed(0)
    config = BatchConfig(mask_frames=3, mask_features=2)
    is_hidden = (
        masked(torch.ones(300, 9, 6), torch.zeros(6), config.mask_frames, config.mask_features) == 0
    )
    frames, features = is_hidden.all(2), is_hidden.all(1)
    assert torch.equal(is_hidden, frames[:, :, None] | features[:, None])
    for runs, most in (frames, 3), (features, 2):
        assert set(runs.sum(1).tolist()) == set(range(most + 1)) and runs.any(0).all()
        assert (runs.int().diff().abs().sum(1) <= 2).all()
