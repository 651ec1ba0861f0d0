"""The steps that give a set its word lattices: by decoding, or by rescoring earlier ones."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from lhotse import SupervisionSegment

from asrkit.acoustic.adaptation.outcome import warn_of_backing_off
from asrkit.decoding.decoder import Decoder, Rescoring
from asrkit.decoding.search_space import load_search_space
from asrkit.io.atomic import write_text
from asrkit.io.stored import Fields
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.simd import has_bfloat16
from asrkit.lattice.archive import LatticeArchive
from asrkit.lattice.header import Utterance
from asrkit.lattice.rescoring import rescore_lm
from asrkit.lattice.word_lattice import WordLattice
from asrkit.lm.lookup import LmTable, load_lm_table
from asrkit.model.folder import LM_FILE, load_language, load_model
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.ranks.world import is_leader, leader_sum, own_share, world
from asrkit.recipe.config import SweepConfig
from asrkit.recipe.evaluate.evaluation import evaluate
from asrkit.recipe.evaluate.references import References
from asrkit.search.backends import choose_backend
from asrkit.search.config import SearchConfig
from asrkit.speech.store import REMOVED, FeatureStore

_VERSION = 6
_WARPS_FILE = "warps.txt"


class SetInputs(NamedTuple):
    features: Artifact
    references: References


class System(NamedTuple):
    """`graph` is a folder with the graph or, for the tree engine, the language model."""

    model_folder: Path
    graph: Artifact
    search: SearchConfig

    def decoder(self, rescoring: Rescoring | None) -> Decoder:
        model = load_model(self.model_folder, world().device)
        space = load_search_space(self.graph.folder, model)
        assert space is not None
        return Decoder(model, space, self.search, rescoring)


def decode_set(
    cache: Cache,
    name: str,
    system: System,
    data: SetInputs,
    sweep: SweepConfig,
    on_the_fly: tuple[Artifact, Artifact] | None = None,
) -> Artifact:
    """Each rank decodes its own speakers. `on_the_fly` is a larger LM, and the graph's."""
    device = world().device

    def work(workspace: Workspace) -> None:
        decoder = system.decoder(None)
        if on_the_fly is not None:
            large, own = map(_table, on_the_fly)
            space = replace(decoder.space, lm=own)
            decoder = Decoder(decoder.model, space, system.search, Rescoring(large, True))
        store, backed_off = FeatureStore(data.features.folder), list[tuple[str, str]]()
        batches = store.batches(device)

        utterances = [
            _utterance(each).subsampled(decoder.acoustic.subsampling)
            for each in store.supervisions(batches)
        ]
        warps: list[float] = []

        def lattices() -> Iterator[WordLattice | None]:
            searched = decoder.search_all(partial(store.batch, device=device), batches)
            for batch, (found, outcome) in zip(batches, searched, strict=True):
                backed_off.extend(outcome.backed_off(store.speakers_of(batch)).items())
                warps.extend([] if outcome.warps is None else outcome.warps.tolist())
                yield from ordered_map(decoder.into_words, found)

        scoring = data.references, decoder.model.language, sweep
        evaluate(workspace, decoder.header, utterances, lattices(), *scoring)
        backed_off = leader_sum(backed_off)
        warped = leader_sum(list(zip(utterances, warps, strict=False)))
        if is_leader():
            warn_of_backing_off(name, dict(backed_off))
            if warped:
                lines = (f"{each.id} {each.speaker} {warp:.4g}\n" for each, warp in warped)
                write_text(workspace.folder / _WARPS_FILE, "".join(lines))

    inputs = {
        **search_inputs(cache, system),
        "features": data.features.digest,
        "references": cache.digests.of_files([data.references.path]),
        **data.references.settings(),
        "on_the_fly": on_the_fly and [each.digest for each in on_the_fly],
        "sweep": asdict(sweep),
    }
    return cache.shared_step(name, _VERSION, inputs, work)


def search_inputs(cache: Cache, system: System) -> Fields:
    """All of a system that the result of a search depends on."""
    device, search = world().device, system.search
    return {
        "model": cache.digests.of_folder(system.model_folder),
        "graph": system.graph.digest,
        "search": search.portable(),
        "engine": [choose_backend(search.backend, device), device.type],
        "precision": [search.precision, has_bfloat16()],
    }


def rescore_set(
    cache: Cache,
    name: str,
    system: System,
    data: SetInputs,
    sweep: SweepConfig,
    decoded: Artifact,
    lm: Artifact,
) -> Artifact:
    def work(workspace: Workspace) -> None:
        archive, table = LatticeArchive(decoded.folder), _table(lm)
        utterances = list(archive.utterances.values())
        utterances = utterances[own_share(np.ones(len(utterances)))]
        lattices = ordered_map(lambda each: rescore_lm(archive[each.id], table), utterances)
        language = load_language(system.model_folder)
        evaluate(workspace, archive.header, utterances, lattices, data.references, language, sweep)

    return cache.shared_step(name, _VERSION, {"lattices": decoded.digest, "lm": lm.digest}, work)


def _table(lm: Artifact) -> LmTable:
    return load_lm_table(lm.folder / LM_FILE)


def _utterance(supervision: SupervisionSegment) -> Utterance:
    removed = tuple(map(tuple, (supervision.custom or {}).get(REMOVED, ())))
    return Utterance(supervision.id, supervision.speaker, removed, supervision.duration)
