"""The steps that give a stage fewer training utterances than the set has, or more."""

from collections.abc import Iterator
from dataclasses import asdict
from heapq import merge

import numpy as np
import torch
from lhotse import SupervisionSegment

from asrkit.devices import to_host
from asrkit.features.extractor import FeatureExtractor
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.stages.feature_store import FeatureStore, write_store
from asrkit.stages.gmm.config import SubsetConfig

_VERSION = 1


def take_subset(
    cache: Cache, features: Artifact, extractor: FeatureExtractor, config: SubsetConfig
) -> Artifact:
    """Features like `features`, which are themselves the answer if they are few enough."""
    store, count = FeatureStore(features.folder), config.utterances
    if count is None or count >= len(store.lengths):
        return features

    def work(workspace: Workspace) -> None:
        chosen = np.arange(count) * len(store.lengths) // count
        if config.shortest:
            chosen = np.sort(np.argsort(store.lengths, kind="stable")[:count])
        write_store(workspace.folder, _utterances(store, chosen), extractor)

    return cache.step("subset", _VERSION, {"features": features.digest, **asdict(config)}, work)


def join_sets(cache: Cache, sets: list[Artifact], extractor: FeatureExtractor) -> Artifact:
    """The features of several sets as one. They may share speakers."""

    def work(workspace: Workspace) -> None:
        stores = [FeatureStore(features.folder) for features in sets]
        parts = (_utterances(store, np.arange(len(store.lengths))) for store in stores)
        utterances = merge(*parts, key=lambda each: (each[0].speaker, each[0].id))
        write_store(workspace.folder, utterances, extractor)

    return cache.step("all speech", _VERSION, {"features": [each.digest for each in sets]}, work)


def _utterances(
    store: FeatureStore, chosen: np.ndarray
) -> Iterator[tuple[SupervisionSegment, np.ndarray]]:
    supervisions, host = store.supervisions([slice(0, len(store.lengths))]), torch.device("cpu")
    for index in chosen.tolist():
        yield supervisions[index], to_host(store.batch(slice(index, index + 1), host).features)
