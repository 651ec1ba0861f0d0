"""Handing a batch to a model's network, once its GMM has adapted the features."""

from dataclasses import replace

import numpy as np

from asrkit.acoustic.adaptation.scores import AdaptedBatch
from asrkit.model.model import Model
from asrkit.nnet.scores import NetworkScores


def with_network(model: Model, batch: AdaptedBatch) -> AdaptedBatch:
    """It also takes those who said too little to adapt to, as it was trained on such speech too."""
    if model.network is None:
        return batch
    is_base = model.network.config.input == "base"
    features = model.front_end.normalized(batch.base) if is_base else batch.features
    scores, owners = (
        NetworkScores(model.network, features, batch.lengths),
        np.full(len(features), len(batch.models)),
    )
    return replace(batch, last=scores, owners=owners)
