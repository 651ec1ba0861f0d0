import numpy as np
import pytest
import torch

from asrkit.seam import MatrixScores, ModelScores, Posteriors
from tests.oracles.gaussians import CPU, floats, random_features, random_mixtures


@pytest.mark.parametrize("pdfs", [None, np.array([3, 0, 3], np.int32), np.zeros(0, np.int64)])
@pytest.mark.parametrize("frames", [slice(0, 9), slice(2, 5), slice(4, 4)])
def test_both_kinds_of_scores_give_the_block_asked_for(frames, pdfs):
    random = np.random.default_rng(0)
    mixtures, features = random_mixtures(random, [2, 1, 3, 2], 3), random_features(random, 9, 3)
    matrix, lengths = mixtures.log_likelihoods(features), np.array([4, 5])
    expected = matrix[frames] if pdfs is None else matrix[frames][:, pdfs]
    kinds = ModelScores(mixtures.model(), features, lengths), MatrixScores(floats(matrix), lengths)
    for scores in kinds:
        block = scores.block(frames, pdfs)
        assert (scores.num_pdfs, block.dtype, block.shape) == (4, torch.float32, expected.shape)
        np.testing.assert_allclose(block, expected, atol=1e-4)


@pytest.mark.parametrize("num_pdfs", [1, 255, 256, 257, 65536, 65537])
def test_posteriors_are_sorted_by_pdf_without_zero_weights(num_pdfs):
    random = np.random.default_rng(num_pdfs)
    frames, pdfs = np.arange(200), random.integers(num_pdfs, size=200)
    weights = random.choice([0.0, 0.25, 1.0, -0.5], 200)
    pdfs[0], weights[0] = num_pdfs - 1, 1.0
    posteriors = Posteriors.build(frames, pdfs, weights, num_pdfs, CPU)
    found = np.repeat(np.arange(num_pdfs), posteriors.counts), posteriors.frames, posteriors.weights
    expected = sorted(entry for entry in zip(pdfs, frames, weights, strict=True) if entry[2])
    assert list(zip(*(column.tolist() for column in found), strict=True)) == expected
    assert (posteriors.frames.dtype, posteriors.weights.dtype) == (torch.int64, torch.float32)


@pytest.mark.parametrize("entries", [0, 4])
def test_posteriors_may_be_empty(entries):
    zeros = np.zeros(entries, np.int64)
    posteriors = Posteriors.build(zeros, zeros, zeros.astype(float), 3, CPU)
    assert posteriors.counts.tolist() == [0, 0, 0]
    assert len(posteriors.frames) == len(posteriors.weights) == 0
