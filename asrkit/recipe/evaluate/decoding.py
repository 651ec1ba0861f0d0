"""The steps that recognise a set: decoding, rescoring, combining systems, and labelling."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from lhotse import SupervisionSegment

from asrkit.acoustic.adaptation.outcome import warn_of_backing_off
from asrkit.decoding.decoder import Decoder, Rescoring
from asrkit.decoding.search_space import load_search_space
from asrkit.errors import require
from asrkit.io.atomic import write_text
from asrkit.io.stored import Fields
from asrkit.kernels.parallel import ordered_map
from asrkit.kernels.simd import has_bfloat16
from asrkit.lattice.archive import LatticeArchive
from asrkit.lattice.confidence import arc_posteriors, state_confidences
from asrkit.lattice.header import Utterance
from asrkit.lattice.lattice import Lattice, WordLattice
from asrkit.lattice.rescoring import rescore_lm
from asrkit.lattice.union import Systems
from asrkit.lattice.word_paths import best_word_paths
from asrkit.lm.lookup import LmTable, load_lm_table
from asrkit.model.folder import LM_FILE, load_language, load_model
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.pipeline.progress import track
from asrkit.ranks.world import is_leader, leader_sum, own_share, world
from asrkit.recipe.evaluate.scoring import EvaluationSet, score_lattices
from asrkit.search.backends import choose_backend
from asrkit.search.config import SearchConfig
from asrkit.speech.store import REMOVED, FeatureStore
from asrkit.training.shards import Label, save_labels

logger = logging.getLogger(__name__)

_VERSION, _COMBINATION_VERSION, _LABELS_VERSION = 6, 1, 1
_WARPS_FILE = "warps.txt"


class System(NamedTuple):
    """A model that can decode. `graph` holds HCLG or, for the tree engine, the language model."""

    model_folder: Path
    graph: Artifact
    search: SearchConfig

    def decoder(self, rescoring: Rescoring | None = None) -> Decoder:
        model = load_model(self.model_folder, world().device)
        space = load_search_space(self.graph.folder, model)
        assert space is not None
        return Decoder(model, space, self.search, rescoring)


def decode_set(
    cache: Cache,
    name: str,
    system: System,
    data: EvaluationSet,
    on_the_fly: tuple[Artifact, Artifact] | None = None,
) -> Artifact:
    """Decode and score a set, by speaker across ranks. `on_the_fly` is a larger LM, and G's."""
    device = world().device

    def work(workspace: Workspace) -> None:
        decoder = system.decoder()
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

        language = decoder.model.language
        score_lattices(workspace, decoder.header, utterances, lattices(), data, language)
        backed_off = leader_sum(backed_off)
        warped = leader_sum(list(zip(utterances, warps, strict=False)))
        if is_leader():
            warn_of_backing_off(name, dict(backed_off))
            if warped:
                lines = (f"{each.id} {each.speaker} {warp:.4g}\n" for each, warp in warped)
                write_text(workspace.folder / _WARPS_FILE, "".join(lines))

    inputs = {
        **_search_inputs(cache, system),
        "features": data.features.digest,
        "references": cache.digests.of_files([data.references.path]),
        **data.settings(),
        "on_the_fly": on_the_fly and [each.digest for each in on_the_fly],
    }
    return cache.shared_step(name, _VERSION, inputs, work)


def _search_inputs(cache: Cache, system: System) -> Fields:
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
    cache: Cache, name: str, system: System, data: EvaluationSet, decoded: Artifact, lm: Artifact
) -> Artifact:
    def work(workspace: Workspace) -> None:
        archive, table = LatticeArchive(decoded.folder), _table(lm)
        utterances = list(archive.utterances.values())
        utterances = utterances[own_share(np.ones(len(utterances)))]
        lattices = ordered_map(lambda each: rescore_lm(archive[each.id], table), utterances)
        language = load_language(system.model_folder)
        score_lattices(workspace, archive.header, utterances, lattices, data, language)

    return cache.shared_step(name, _VERSION, {"lattices": decoded.digest, "lm": lm.digest}, work)


def _table(lm: Artifact) -> LmTable:
    return load_lm_table(lm.folder / LM_FILE)


def _utterance(supervision: SupervisionSegment) -> Utterance:
    removed = tuple(map(tuple, (supervision.custom or {}).get(REMOVED, ())))
    return Utterance(supervision.id, supervision.speaker, removed, supervision.duration)


def combine_set(
    cache: Cache,
    name: str,
    decoded: list[Artifact],
    weights: list[float],
    data: EvaluationSet,
    language: Artifact,
) -> Artifact:
    """Join systems' lattices, and decode them by minimum Bayes risk.

    An utterance that some system lost has the paths of the others.
    """

    def work(workspace: Workspace) -> None:
        systems = Systems([LatticeArchive(each.folder) for each in decoded], weights or None)
        names = systems.names[own_share(np.ones(len(systems.names)))]
        utterances = list(map(systems.utterance, names))
        lattices, words = ordered_map(systems.union, names), load_language(language.folder)
        score_lattices(workspace, systems.header, utterances, lattices, data, words, by_risk=True)

    inputs = {"lattices": [each.digest for each in decoded], "weights": weights}
    return cache.shared_step(name, _COMBINATION_VERSION, inputs | data.settings(), work)


def label_set(
    cache: Cache, name: str, system: System, features: Artifact, rescore_lm: Artifact | None
) -> Artifact:
    """Label untranscribed audio by recognising it. An utterance that no path fits gets no weight.

    Gollan and Ney, "Towards automatic learning in LVCSR: rapid development of a Persian broadcast
    transcription system", 2008: each frame is trusted as far as the posterior of its state.
    """
    device = world().device

    def work(workspace: Workspace) -> None:
        decoder = system.decoder(rescore_lm and Rescoring(_table(rescore_lm)))
        model, store = decoder.model, FeatureStore(features.folder)
        batches = store.batches(device)

        def label(item: tuple[Lattice | None, int]) -> Label:
            lattice, frames = decoder.into_words(item[0]), item[1]
            if lattice is None or not lattice.complete:
                return Label(np.zeros(0, int), np.zeros(frames))
            [path] = best_word_paths(lattice, [decoder.header.weighting])
            weights, words = arc_posteriors(lattice, decoder.header.weighting), lattice.words[path]
            confidences = state_confidences(lattice, weights, path, model.transitions.pdfs)
            return Label(words[words > 0], confidences.astype(np.float16))

        found: list[Label] = []
        searched = decoder.search_all(partial(store.batch, device=device), batches)
        for batch, own in track(zip(batches, searched, strict=True), workspace.name, len(batches)):
            found += ordered_map(
                label, zip(own.lattices, store.lengths[batch].tolist(), strict=True)
            )
        ids = [each.id for each in store.supervisions(batches)]
        labels = dict(leader_sum(list(zip(ids, found, strict=True))))
        if is_leader():
            words = sum(len(each.words) for each in labels.values())
            require(words, f"{name}: no word was heard in the untranscribed audio. Check it.")
            mean = np.concatenate([each.weights for each in labels.values()]).mean(dtype=float)
            logger.info("%s: %d words, with a mean state confidence of %.2f", name, words, mean)
            save_labels(labels, workspace.folder)

    inputs = {"features": features.digest, "rescore_lm": rescore_lm and rescore_lm.digest}
    return cache.shared_step(name, _LABELS_VERSION, inputs | _search_inputs(cache, system), work)
