"""The step that labels untranscribed audio by recognising it, for unsupervised training.

Gollan and Ney, "Towards automatic learning in LVCSR: rapid development of a Persian broadcast
transcription system", 2008: each frame is trusted as far as the posterior of its state.
"""

import logging
from functools import partial

import numpy as np

from asrkit.decoding.decoder import Rescoring
from asrkit.errors import require
from asrkit.kernels.parallel import ordered_map
from asrkit.lattice.confidence import arc_posteriors, state_confidences
from asrkit.lattice.lattice import Lattice
from asrkit.lattice.word_paths import best_word_paths
from asrkit.lm.lookup import load_lm_table
from asrkit.model.folder import LM_FILE
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.pipeline.progress import track
from asrkit.ranks.world import is_leader, leader_sum, world
from asrkit.recipe.evaluate.decoding import System, search_inputs
from asrkit.speech.store import FeatureStore
from asrkit.training.shards import Label, save_labels

logger = logging.getLogger(__name__)

_VERSION = 1


def label_set(
    cache: Cache, name: str, system: System, features: Artifact, rescore_lm: Artifact | None
) -> Artifact:
    """Each rank labels its own speakers. An utterance that no path fits gets no weight."""
    device = world().device

    def work(workspace: Workspace) -> None:
        decoder = system.decoder(
            rescore_lm and Rescoring(load_lm_table(rescore_lm.folder / LM_FILE))
        )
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
    return cache.shared_step(name, _VERSION, inputs | search_inputs(cache, system), work)
