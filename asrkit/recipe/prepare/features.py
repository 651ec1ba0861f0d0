"""The steps that give a set its base features: from audio, from a table, or from other sets."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, replace
from functools import partial
from heapq import merge
from itertools import chain
from pathlib import Path

import numpy as np
import torch
from lhotse import MonoCut, SupervisionSegment

from asrkit.devices import to_host
from asrkit.errors import AsrkitError, Skipped, require
from asrkit.features.config import FeatureConfig
from asrkit.features.corruption import Playing
from asrkit.features.external import in_order
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.network.tables import NodeTables, node_tables, opened
from asrkit.io.ark_tables import Table
from asrkit.io.stored import Fields
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import group_rows
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.pipeline.progress import track
from asrkit.ranks.world import by_leader, collect, is_leader, own_share, world
from asrkit.recipe.config import RunConfig
from asrkit.recipe.prepare.corpus import read_cuts, read_manifest, read_supervisions
from asrkit.recipe.prepare.external_features import table_digests
from asrkit.recipe.prepare.sets import Origin
from asrkit.speech.corpus import cut_source
from asrkit.speech.noise import cut_for
from asrkit.speech.reader import Clip, extract, read_clip
from asrkit.speech.skipped import SKIPPED_FILE, save_skipped
from asrkit.speech.store import REMOVED, FeatureStore, write_store
from asrkit.training.gmm.config import SubsetConfig

_VERSION, _IMPORT_VERSION, _DERIVED_VERSION = 3, 1, 1
_TASK_SECONDS = 60
_ROUND_SECONDS = 3600  # of audio that each rank does before the leader collects the features

_Utterance = tuple[SupervisionSegment, np.ndarray]
_Extract = Callable[[list[MonoCut]], list[_Utterance | Skipped]]


def extract_features(
    cache: Cache,
    origin: Origin,
    run: RunConfig,
    called: str,
    warps: Sequence[float] = (),
    sample: int | None = None,  # the most utterances to take, evenly spread
    playing: Playing | None = None,
) -> Artifact:
    """The features of a set, which the run's messages call `called`."""
    corpus, manifest = origin.corpus, origin.cuts
    config, max_seconds = run.features, run.max_utterance_seconds
    extractor, device = FeatureExtractor(config, warps), world().device
    if corpus.table is not None:
        return _import_features(cache, manifest, corpus.table, origin.name, config)
    tables = node_tables(config, allow_commands=config.allow_commands)

    def work(workspace: Workspace) -> None:
        ids = by_leader(lambda: [s["id"] for s in read_supervisions(manifest)]) if tables else []
        places, durations = by_leader(lambda: _index(manifest))
        if sample is not None and sample < len(places):
            chosen = np.arange(sample) * len(places) // sample
            places, durations = places[chosen], durations[chosen]
        with opened(config, tables, ids, cache.root) as external:
            extract_cuts = partial(_extract, extractor.to(device), external, max_seconds, playing)
            results = _extract_all(manifest, places, durations, extract_cuts)
            if is_leader():
                _write(workspace.folder, track(results, workspace.name, len(places)), extractor)
            else:
                list(results)  # does this rank's part, and yields nothing

    inputs: Fields = {"cuts": cache.digests.of_files([manifest])}
    inputs |= {"audio": corpus.contents, "device": device.type}
    inputs |= {"max_seconds": max_seconds, "warps": list(extractor.warps), "sample": sample}
    inputs |= extractor.identity()
    inputs |= playing.inputs() if playing else {}
    if tables:
        inputs["tables"] = {node: table_digests(cache, table) for node, table in tables.items()}
    return cache.shared_step(f"features {called}", _VERSION, inputs, work)


def _import_features(
    cache: Cache, manifest: Path, table: Table, name: str, config: FeatureConfig
) -> Artifact:
    def work(workspace: Workspace) -> None:
        said = {s["id"]: SupervisionSegment.from_dict(s) for s in read_supervisions(manifest)}
        found = in_order(
            table, said, lambda key: (said[key].speaker, key), config.dimension, workspace.folder
        )
        results = (x if isinstance(x, Skipped) else (said[x.key], x.value) for x in found)
        _write(
            workspace.folder, track(results, workspace.name, len(said)), FeatureExtractor(config)
        )

    inputs = {"cuts": cache.digests.of_files([manifest]), **table_digests(cache, table)}
    return cache.step(f"features {name}", _IMPORT_VERSION, inputs | config.stored(), work)


def _write(
    folder: Path, results: Iterable[_Utterance | Skipped], extractor: FeatureExtractor
) -> None:
    """Write a store of the utterances that have features, and a list of the others."""
    skipped = []

    def usable() -> Iterator[_Utterance]:
        for each in results:
            if isinstance(each, Skipped):
                skipped.append(each)
            else:
                yield each

    write_store(folder, usable(), extractor)
    save_skipped(skipped, folder / SKIPPED_FILE)


def _index(manifest: Path) -> tuple[np.ndarray, np.ndarray]:
    """Where each cut's line starts and how many centiseconds it lasts, by speaker and id."""
    entries = [
        (cut["supervisions"][0]["speaker"], cut["id"], place, round(100 * cut["duration"]))
        for place, cut in read_manifest(manifest)
    ]
    places, durations = np.array([entry[2:] for entry in sorted(entries)], int).reshape(-1, 2).T
    return places, durations


def _extract_all(
    manifest: Path, places: np.ndarray, durations: np.ndarray, extract_cuts: _Extract
) -> Iterator[_Utterance | Skipped]:
    """The ranks share out the cuts round by round. The leader gets all the results, in order."""

    def extract_lines(chosen: np.ndarray) -> list[_Utterance | Skipped]:
        return extract_cuts(list(read_cuts(manifest, chosen.tolist())))

    for batch in group_rows(durations, 100 * _ROUND_SECONDS * world().size):
        own = own_share(durations[batch])
        tasks = group_rows(durations[batch][own], 100 * _TASK_SECONDS)
        results = ordered_map(extract_lines, (places[batch][own][task] for task in tasks))
        # The others finish before they send, or they would wait for the leader task by task.
        yield from chain.from_iterable(collect(results if is_leader() else list(results)))


def _extract(
    extractor: FeatureExtractor,
    tables: NodeTables,
    max_seconds: float,
    playing: Playing | None,
    cuts: list[MonoCut],
) -> list[_Utterance | Skipped]:
    """Each cut's features, or the reason that it has none."""

    def read(cut: MonoCut) -> Clip | Skipped:
        try:
            return _read(cut, extractor, tables, max_seconds, playing)
        except AsrkitError as error:
            return Skipped(cut.supervisions[0].id, str(error))

    clips = list(map(read, cuts))
    features = extract([each for each in clips if isinstance(each, Clip)], extractor)
    # In one transfer from the device.
    parts = iter(torch.cat(features).cpu().split(list(map(len, features))) if features else ())
    return [
        clip if isinstance(clip, Skipped) else (cut.supervisions[0], next(parts).numpy())
        for cut, clip in zip(cuts, clips, strict=True)
    ]


def _read(
    cut: MonoCut,
    extractor: FeatureExtractor,
    tables: NodeTables,
    max_seconds: float,
    playing: Playing | None,
) -> Clip:
    """Read a cut's audio, and note in its supervision where silence and noise were taken out."""
    require(
        cut.duration <= max_seconds,
        f"it lasts {cut.duration:.1f} s, and max_utterance_seconds is {max_seconds:g}. "
        "Cut it into sentences, or raise that setting.",
    )
    said = cut.supervisions[0]
    source = cut_source(cut)._replace(external=partial(tables.rows, said.id, cut.duration))
    play = partial(playing.play, said.id) if playing else lambda samples, _: samples
    clip = read_clip(source, extractor, lambda x, rate: cut_for(said.text, play(x, rate), rate))
    if gaps := clip.utterance.removed:
        said.custom = {**(said.custom or {}), REMOVED: gaps}
    cause = "it holds only digital silence or steady noise" if gaps else "too short for one frame"
    require(
        extractor.num_frames(len(clip.waveform)),
        f"{cut.recording.sources[0].source}: {cause}. Record it again.",
    )
    return clip


def take_subset(
    cache: Cache, features: Artifact, extractor: FeatureExtractor, config: SubsetConfig
) -> Artifact:
    """The features of a subset, or `features` themselves if they are few enough."""
    store, count = FeatureStore(features.folder), config.utterances
    if count is None or count >= len(store.lengths):
        return features

    def work(workspace: Workspace) -> None:
        chosen = np.arange(count) * len(store.lengths) // count
        if config.shortest:
            chosen = np.sort(np.argsort(store.lengths, kind="stable")[:count])
        write_store(workspace.folder, _utterances(store, chosen), extractor)

    return cache.step(
        "subset", _DERIVED_VERSION, {"features": features.digest, **asdict(config)}, work
    )


def join_sets(cache: Cache, sets: list[Artifact], extractor: FeatureExtractor) -> Artifact:
    """The features of several sets as one. They may share speakers."""
    if len(sets) == 1:
        return sets[0]

    def work(workspace: Workspace) -> None:
        stores = [FeatureStore(features.folder) for features in sets]
        parts = (_utterances(store) for store in stores)
        utterances = merge(*parts, key=lambda each: (each[0].speaker, each[0].id))
        write_store(workspace.folder, utterances, extractor)

    return cache.step(
        "all speech", _DERIVED_VERSION, {"features": [each.digest for each in sets]}, work
    )


def in_common(
    cache: Cache, features: Artifact, other: Artifact, extractor: FeatureExtractor
) -> Artifact:
    """The features of just those utterances that `other` has too, with as many frames."""

    def keys(store: FeatureStore) -> list[tuple[str, int]]:
        said = store.supervisions([slice(0, len(store.lengths))])
        return list(zip((each.id for each in said), store.lengths.tolist(), strict=True))

    store, wanted = FeatureStore(features.folder), set(keys(FeatureStore(other.folder)))
    chosen = np.flatnonzero([key in wanted for key in keys(store)])
    if len(chosen) == len(store.lengths):
        return features

    def work(workspace: Workspace) -> None:
        write_store(workspace.folder, _utterances(store, chosen), extractor)

    inputs = {"features": [features.digest, other.digest]}
    return cache.step("speech in common", _DERIVED_VERSION, inputs, work)


def with_texts(
    cache: Cache, name: str, features: Artifact, manifest: Path, extractor: FeatureExtractor
) -> Artifact:
    """The features of just the cuts of `manifest`, with the transcripts that they have there."""

    def work(workspace: Workspace) -> None:
        texts = {each["id"]: each.get("text") for each in read_supervisions(manifest)}
        old = _utterances(FeatureStore(features.folder))
        new = ((replace(s, text=texts[s.id]), values) for s, values in old if s.id in texts)
        _write(workspace.folder, new, extractor)

    inputs = {"features": features.digest, "cuts": cache.digests.of_files([manifest])}
    return cache.step(name, _DERIVED_VERSION, inputs, work)


def _utterances(store: FeatureStore, chosen: np.ndarray | None = None) -> Iterator[_Utterance]:
    supervisions, host = store.supervisions([slice(0, len(store.lengths))]), torch.device("cpu")
    for index in range(len(supervisions)) if chosen is None else chosen.tolist():
        yield supervisions[index], to_host(store.batch(slice(index, index + 1), host).features)
