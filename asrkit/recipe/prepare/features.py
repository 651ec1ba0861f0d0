"""The step that computes a set's base features, once."""

import json
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
import torch
from lhotse import MonoCut, SupervisionSegment
from lhotse.cut.set import deserialize_cut

from asrkit.errors import AsrkitError, Skipped, require
from asrkit.features.config import FeatureConfig
from asrkit.features.extractor import FeatureExtractor
from asrkit.features.network.tables import NodeTables, node_tables, opened
from asrkit.features.resampling import at_speed
from asrkit.io.stored import Fields
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.ragged import group_rows
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.pipeline.progress import track
from asrkit.ranks.world import by_leader, collect, is_leader, own_share, world
from asrkit.recipe.prepare.corpus import ImportedCorpus
from asrkit.recipe.prepare.external_features import import_features, table_digests
from asrkit.speech.corpus import cut_source
from asrkit.speech.noise import cut_for
from asrkit.speech.reader import Clip, extract, read_clip
from asrkit.speech.skipped import SKIPPED_FILE, save_skipped
from asrkit.speech.store import REMOVED, write_store

_VERSION = 3
_TASK_SECONDS = 60
_ROUND_SECONDS = 3600  # of audio that each rank does before the leader collects the features

_Extracted = tuple[SupervisionSegment, np.ndarray | str]
_Extract = Callable[[list[MonoCut]], list[np.ndarray | str]]


def extract_features(
    cache: Cache,
    corpus: ImportedCorpus,
    name: str,
    config: FeatureConfig,
    device: torch.device,
    called: str | None = None,  # in the run, if not by its name in the corpus
    *,
    max_seconds: float,
    warps: Sequence[float] = (),
    sample: int | None = None,  # the most utterances to take, evenly spread
    speed: float = 1.0,  # at which the audio is played
) -> Artifact:
    extractor = FeatureExtractor(config, warps)
    if corpus.table is not None:
        return import_features(cache, corpus.cuts(name), corpus.table, name, config)

    tables = node_tables(config, allow_commands=config.allow_commands)

    def work(workspace: Workspace) -> None:
        ids = by_leader(lambda: _ids(corpus.cuts(name))) if tables else []
        with opened(config, tables, ids, cache.root) as external:
            compute(
                workspace, partial(_extract, extractor.to(device), external, max_seconds, speed)
            )

    def compute(workspace: Workspace, extract_cuts: _Extract) -> None:
        places, durations = by_leader(lambda: _index(corpus.cuts(name)))
        if sample is not None and sample < len(places):
            chosen = np.arange(sample) * len(places) // sample
            places, durations = places[chosen], durations[chosen]
        results = _extract_all(corpus.cuts(name), places, durations, extract_cuts)
        skipped = []

        def usable() -> Iterator[tuple[SupervisionSegment, np.ndarray]]:
            for supervision, result in track(results, workspace.name, len(places)):
                if isinstance(result, str):
                    skipped.append(Skipped(supervision.id, result))
                else:
                    yield supervision, result

        if is_leader():
            write_store(workspace.folder, usable(), extractor)
            save_skipped(skipped, workspace.folder / SKIPPED_FILE)
        else:
            list(results)  # does this rank's part, and yields nothing

    manifest = cache.digests.of_files([corpus.cuts(name)])
    inputs: Fields = {"cuts": manifest, "audio": corpus.contents, "device": device.type}
    inputs |= {"max_seconds": max_seconds, "warps": list(extractor.warps), "sample": sample}
    inputs |= extractor.identity()
    if speed != 1:
        inputs["speed"] = speed
    if tables:
        inputs["tables"] = {node: table_digests(cache, table) for node, table in tables.items()}
    return cache.shared_step(f"features {called or name}", _VERSION, inputs, work)


def _ids(manifest: Path) -> list[str]:
    with manifest.open("rb") as file:
        return [json.loads(line)["supervisions"][0]["id"] for line in file]


def _index(manifest: Path) -> tuple[np.ndarray, np.ndarray]:
    """Where each cut's line starts and how many centiseconds it lasts, by speaker and id."""
    entries, place = [], 0
    with manifest.open("rb") as file:
        for line in file:
            cut = json.loads(line)
            speaker = cut["supervisions"][0]["speaker"]
            entries.append((speaker, cut["id"], place, round(100 * cut["duration"])))
            place += len(line)
    places, durations = np.array([entry[2:] for entry in sorted(entries)], int).reshape(-1, 2).T
    return places, durations


def _extract_all(
    manifest: Path, places: np.ndarray, durations: np.ndarray, extract_cuts: _Extract
) -> Iterator[_Extracted]:
    """The ranks share out the cuts round by round. The leader gets all the results, in order."""

    def extract_lines(chosen: np.ndarray) -> list[_Extracted]:
        cuts = []
        with manifest.open("rb") as file:
            for place in chosen.tolist():
                file.seek(place)
                cuts.append(deserialize_cut(json.loads(file.readline())))
        results = extract_cuts(cuts)
        return list(zip((cut.supervisions[0] for cut in cuts), results, strict=True))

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
    speed: float,
    cuts: list[MonoCut],
) -> list[np.ndarray | str]:
    """Each cut's features, or the reason that it has none."""

    def read(cut: MonoCut) -> Clip | str:
        try:
            return _read(cut, extractor, tables, max_seconds, speed)
        except AsrkitError as error:
            return str(error)

    clips = list(map(read, cuts))
    features = extract([each for each in clips if isinstance(each, Clip)], extractor)
    if not features:
        return list(map(str, clips))
    parts = iter(torch.cat(features).cpu().split(list(map(len, features))))  # in one transfer
    return [each if isinstance(each, str) else next(parts).numpy() for each in clips]


def _read(
    cut: MonoCut, extractor: FeatureExtractor, tables: NodeTables, max_seconds: float, speed: float
) -> Clip:
    """Also notes in the cut's supervision where silence and noise were taken out."""
    require(
        cut.duration <= max_seconds,
        f"it lasts {cut.duration:.1f} s, and max_utterance_seconds is {max_seconds:g}. "
        "Cut it into sentences, or raise that setting.",
    )
    said = cut.supervisions[0]
    source = cut_source(cut)._replace(external=partial(tables.rows, said.id, cut.duration))
    clip = read_clip(
        source, extractor, lambda x, rate: cut_for(said.text, at_speed(x, speed), rate)
    )
    if gaps := clip.utterance.removed:
        said.custom = {**(said.custom or {}), REMOVED: gaps}
    cause = "it holds only digital silence or steady noise" if gaps else "too short for one frame"
    require(
        extractor.num_frames(len(clip.waveform)),
        f"{cut.recording.sources[0].source}: {cause}. Record it again.",
    )
    return clip
