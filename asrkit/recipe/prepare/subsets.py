"""The steps that make features from those of sets: fewer utterances, more, or other transcripts."""

import json
from collections.abc import Iterator
from dataclasses import asdict, replace
from heapq import merge
from pathlib import Path

import numpy as np
import torch
from lhotse import SupervisionSegment

from asrkit.devices import to_host
from asrkit.features.extractor import FeatureExtractor
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.speech.skipped import SKIPPED_FILE, save_skipped
from asrkit.speech.store import FeatureStore, write_store
from asrkit.training.gmm.config import SubsetConfig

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
        parts = (_utterances(store) for store in stores)
        utterances = merge(*parts, key=lambda each: (each[0].speaker, each[0].id))
        write_store(workspace.folder, utterances, extractor)

    return cache.step("all speech", _VERSION, {"features": [each.digest for each in sets]}, work)


def with_texts(
    cache: Cache, name: str, features: Artifact, manifest: Path, extractor: FeatureExtractor
) -> Artifact:
    """The features of just the cuts of `manifest`, with the transcripts that they have there."""

    def work(workspace: Workspace) -> None:
        with manifest.open("rb") as file:
            listed = (json.loads(line)["supervisions"][0] for line in file)
            texts = {each["id"]: each.get("text") for each in listed}
        old = _utterances(FeatureStore(features.folder))
        new = ((replace(s, text=texts[s.id]), values) for s, values in old if s.id in texts)
        write_store(workspace.folder, new, extractor)
        save_skipped([], workspace.folder / SKIPPED_FILE)

    inputs = {"features": features.digest, "cuts": cache.digests.of_files([manifest])}
    return cache.step(name, _VERSION, inputs, work)


def _utterances(
    store: FeatureStore, chosen: np.ndarray | None = None
) -> Iterator[tuple[SupervisionSegment, np.ndarray]]:
    supervisions, host = store.supervisions([slice(0, len(store.lengths))]), torch.device("cpu")
    for index in range(len(supervisions)) if chosen is None else chosen.tolist():
        yield supervisions[index], to_host(store.batch(slice(index, index + 1), host).features)
