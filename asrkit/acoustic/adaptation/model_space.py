"""Giving each speaker of a batch a model of their own, by regression classes."""

from dataclasses import replace
from typing import cast

import numpy as np
from torch import Tensor

from asrkit.acoustic.adaptation.outcome import Outcome
from asrkit.acoustic.adaptation.scores import AdaptedBatch
from asrkit.gmm.model import Gmm
from asrkit.gmm.precision import in_precision
from asrkit.gmm.statistics import gaussian_sums
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import offsets_of, rows_of
from asrkit.model.model import Regression
from asrkit.seam import FrameModel, Posteriors
from asrkit.transforms.class_fmllr import ClassTransformed, estimate_class_fmllr
from asrkit.transforms.fmllr import FORMS, NONE, FmllrOptions
from asrkit.transforms.means import estimate_mllr


def adapt_by_class(
    batch: AdaptedBatch,
    posteriors: Posteriors,
    regression: Regression,
    options: FmllrOptions,
    precision: str,
) -> tuple[AdaptedBatch, Outcome]:
    """On top of whatever has been done to the features. `options` give the frames for each form."""
    options = options._replace(form="offset" if regression.method == "mllr_offset" else "full")
    setting = regression.tree, regression.class_frames, options
    base, offsets = batch.base, offsets_of(batch.lengths)
    # A speaker's utterances may be with different GMMs, each of which is adapted on its own.
    keys = np.column_stack([base.speakers, batch.owners[offsets[:-1]]])
    firsts = np.flatnonzero(np.diff(keys, axis=0, prepend=-1).any(1))
    sizes = np.diff(offsets[firsts], append=offsets[-1])

    def adapt(task: tuple[int, Tensor, Posteriors]) -> tuple[FrameModel, int, float]:
        owner, features, own = task
        gmm = cast(Gmm, batch.models[owner])
        if not own.counts.any():
            return gmm, NONE, 0.0
        if regression.method == "fmllr":
            found, classes = estimate_class_fmllr(gmm, features, own, *setting)
            return ClassTransformed(gmm, classes, found.transforms), found.forms.max(), found.gain
        means = estimate_mllr(gmm, gaussian_sums(gmm, features, own), *setting)
        return in_precision(means.model, precision), means.form, means.gain

    parts = batch.features.split(sizes.tolist()), posteriors.split(sizes)
    tasks = zip(keys[firsts, 1].tolist(), *parts, strict=True)
    models, forms, gains = zip(*ordered_map(adapt, tasks), strict=True)
    name = "fMLLR by class: " if regression.method == "fmllr" else "MLLR: "
    outcome = Outcome.of_forms(keys[firsts, 0], np.array(forms), FORMS.index(options.form), name)
    outcome = replace(outcome, gain=sum(gains), frames=float(posteriors.weights.sum()))
    return replace(batch, models=models, owners=rows_of(sizes)), outcome
