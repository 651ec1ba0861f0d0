"""Speech that fits a model only after a known transform."""

import numpy as np
import torch

from asrkit.gmm.statistics import frame_targets
from asrkit.transforms.fmllr import FmllrStats


def undone(transform, clean):
    """The features that `transform` [dim, dim + 1] maps to `clean`."""
    transform = torch.as_tensor(transform).float()
    return (clean - transform[:, -1]) @ transform[:, :-1].inverse().T


def speaker_statistics(random, mixtures, transforms, frames):
    """Of one speaker for each transform. Single Gaussians make them exact."""
    model, parts = mixtures.model(), []
    for transform in transforms:
        clean, entries = mixtures.sample(random, frames)
        targets = frame_targets(model, clean, entries.posteriors(model.num_pdfs))
        stats = FmllrStats.gather(undone(transform, clean), targets, np.array([frames]))
        parts.append(stats.tensors())
    return FmllrStats(*map(torch.cat, zip(*parts, strict=True)))


def same_span(first, second):
    """The cosine of the largest angle between the spaces of two matrices' rows."""
    bases = (np.linalg.qr(np.asarray(each, float).T)[0] for each in (first, second))
    return np.linalg.svd(next(bases).T @ next(bases), compute_uv=False).min()
