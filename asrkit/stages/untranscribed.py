"""The steps of unsupervised training: importing audio that has no transcripts, and labelling it.

Gollan and Ney, "Towards automatic learning in LVCSR: rapid development of a Persian broadcast
transcription system", 2008: each frame is trusted as far as the posterior of its state.
"""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
from lhotse import CutSet, MonoCut

from asrkit.data.corpus import Corpus, CorpusFiles, load_waveform
from asrkit.data.forms.commands import run_commands
from asrkit.data.forms.detection import list_corpus
from asrkit.data.forms.utterances import open_listing
from asrkit.errors import AsrkitError, require
from asrkit.lattice.confidence import arc_posteriors, state_confidences
from asrkit.lattice.word_lattice import WordLattice
from asrkit.lattice.word_paths import best_word_paths
from asrkit.lm.lookup import load_lm_table
from asrkit.parallel import ordered_map
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.pipeline.digests import digest_of
from asrkit.pipeline.progress import track
from asrkit.ranks.world import by_leader, is_leader, leader_sum, world
from asrkit.recognizer.decoder import Rescoring
from asrkit.recognizer.folder import LM_FILE
from asrkit.recognizer.pauses import cut_at_pauses
from asrkit.recognizer.pieces import UTTERANCE_SECONDS
from asrkit.stages.corpus import ImportedCorpus, save_corpus
from asrkit.stages.decoding import BATCH_FRAMES, System, search_inputs
from asrkit.stages.feature_store import FeatureStore
from asrkit.stages.gmm.labels import save_labels
from asrkit.stages.gmm.shard import Label

logger = logging.getLogger(__name__)

_IMPORT_VERSION, _LABELS_VERSION = 1, 1
UNTRANSCRIBED = "untranscribed"  # the set's name, which also keeps its ids apart from all others


def import_untranscribed(cache: Cache, path: Path, allow_commands: bool) -> ImportedCorpus:
    """As the set "train". Long recordings are cut at their pauses, and any transcripts ignored."""

    def find() -> ImportedCorpus:
        listing = list_corpus(path.absolute(), needs_text=False)
        run_commands(listing, allow_commands, cache.root.absolute() / "commands")
        listing.warn()
        audio = dict.fromkeys(e.audio for e in listing.entries if isinstance(e.audio, Path))
        contents = cache.digests.of_files(audio)

        def work(workspace: Workspace) -> None:
            found = open_listing(listing)
            cuts = [piece for pieces in ordered_map(_pieces, found.cuts) for piece in pieces]
            references: dict[str, list[str]] = {cut.id: [] for cut in cuts}
            sets = {"train": CutSet.from_cuts(cuts)}, {"train": references}
            save_corpus(Corpus(*sets, {"train": found.skipped}), workspace.folder)

        inputs = {"lists": digest_of(repr(listing)), "contents": contents}
        artifact = cache.step("untranscribed audio", _IMPORT_VERSION, inputs, work)
        return ImportedCorpus(artifact, CorpusFiles(None, None, None, []), contents)

    return by_leader(find)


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
        batches = store.partition(BATCH_FRAMES)

        def label(item: tuple[WordLattice | None, int]) -> Label:
            lattice, frames = item
            if lattice is None or not lattice.complete:
                return Label(np.zeros(0, int), np.zeros(frames))
            [path] = best_word_paths(lattice, [decoder.header.weighting])
            weights, words = arc_posteriors(lattice, decoder.header.weighting), lattice.words[path]
            confidences = state_confidences(lattice, weights, path, model.transitions.pdfs)
            return Label(words[words > 0], confidences.astype(np.float16))

        found: list[Label] = []
        for batch in track(batches, workspace.name, len(batches)):
            scores, _ = decoder.prepare(store.batch(batch, device))
            lattices = zip(decoder.word_lattices(scores), scores.lengths.tolist(), strict=True)
            found += ordered_map(label, lattices)
        ids = [each.id for each in store.supervisions(batches)]
        labels = dict(leader_sum(list(zip(ids, found, strict=True))))
        if is_leader():
            words = sum(len(each.words) for each in labels.values())
            require(words, f"{name}: no word was heard in the untranscribed audio. Check it.")
            mean = np.concatenate([each.weights for each in labels.values()]).mean(dtype=float)
            logger.info("%s: %d words, with a mean state confidence of %.2f", name, words, mean)
            save_labels(labels, workspace.folder)

    inputs = {"features": features.digest, "rescore_lm": rescore_lm and rescore_lm.digest}
    return cache.shared_step(name, _LABELS_VERSION, inputs | search_inputs(cache, system), work)


def _pieces(cut: MonoCut) -> list[MonoCut]:
    spans = [(0.0, cut.duration)]
    if cut.duration > UTTERANCE_SECONDS:
        try:
            samples = load_waveform(cut, cut.sampling_rate)
            spans = (cut_at_pauses(samples, cut.sampling_rate) / cut.sampling_rate).tolist()
        except AsrkitError:
            pass  # computing its features will fail too, and name it
    pieces = []
    for number, (start, end) in enumerate(spans, 1):
        name = f"{UNTRANSCRIBED}/{cut.id}" + (f"-{number:04}" if len(spans) > 1 else "")
        said = replace(cut.supervisions[0], id=name, start=0.0, duration=end - start, text=None)
        place = {"start": cut.start + start, "duration": end - start}
        pieces.append(replace(cut, id=name, supervisions=[said], **place))
    return pieces
