"""The step that sets some training utterances apart, for a stage that needs no more."""

from dataclasses import asdict

import numpy as np
import torch

from asrkit.devices import to_host
from asrkit.features.config import FeatureConfig
from asrkit.features.extractor import FeatureExtractor
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.stages.feature_store import FeatureStore, write_store
from asrkit.stages.gmm.config import SubsetConfig

_VERSION = 1


def take_subset(
    cache: Cache, features: Artifact, front_end: FeatureConfig, config: SubsetConfig
) -> Artifact:
    """Features like `features`, which are themselves the answer if they are few enough."""
    store, count = FeatureStore(features.folder), config.utterances
    if count is None or count >= len(store.lengths):
        return features

    def work(workspace: Workspace) -> None:
        chosen = np.arange(count) * len(store.lengths) // count
        if config.shortest:
            chosen = np.sort(np.argsort(store.lengths, kind="stable")[:count])
        supervisions, host = store.supervisions([slice(0, len(store.lengths))]), torch.device("cpu")
        utterances = (
            (supervisions[index], to_host(store.batch(slice(index, index + 1), host).features))
            for index in chosen.tolist()
        )
        write_store(workspace.folder, utterances, FeatureExtractor(front_end))

    return cache.step("subset", _VERSION, {"features": features.digest, **asdict(config)}, work)
