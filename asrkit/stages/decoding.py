"""The step that decodes a set and scores it, at the recipe's weights and over a sweep of them."""

from collections.abc import Iterator
from dataclasses import asdict
from itertools import product
from pathlib import Path

import torch

from asrkit.errors import Skipped
from asrkit.io.stored import Fields, Format
from asrkit.lattice.best_path import Weighting, best_paths
from asrkit.lattice.lattice import Lattice
from asrkit.parallel import ordered_map
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.pipeline.progress import track
from asrkit.recognizer.adaptation import warn_of_backing_off
from asrkit.recognizer.decoder import Decoder
from asrkit.recognizer.folder import load_graph, load_model
from asrkit.scoring.error_rate import score
from asrkit.scoring.transcripts import read_transcripts, write_transcripts
from asrkit.stages.config import RunConfig
from asrkit.stages.features import FeatureStore
from asrkit.stages.skipped import SKIPPED_FILE, save_skipped

_VERSION = 1
SCORES, SCORES_FILE = Format("asrkit-scores", 1), "scores.json"
_BATCH_FRAMES = 100_000

Transcripts = dict[str, list[str]]


def decode_set(
    cache: Cache,
    name: str,
    run: RunConfig,
    model_folder: Path,
    graph: Artifact,
    features: Artifact,
    references: Path,
) -> Artifact:
    """Leaves `hyp.txt`, `ref.txt` and the scores."""

    def work(workspace: Workspace) -> None:
        model = load_model(model_folder, torch.device(run.device))
        decoder = Decoder(model, load_graph(graph.folder), run.search)
        swept = product(run.sweep.lm_weights, run.sweep.word_penalties)
        weightings = [
            Weighting(run.search.lm_weight, run.search.word_penalty),
            *(Weighting(*pair) for pair in swept),
        ]
        hypotheses = _recognise(decoder, FeatureStore(features.folder), weightings, workspace)
        language = model.language
        spoken = {
            utterance: [
                word for word in words if language.lexicon.find(word) not in language.fillers
            ]
            for utterance, words in read_transcripts(references).items()
        }
        write_transcripts(workspace.folder / "ref.txt", spoken)
        write_transcripts(workspace.folder / "hyp.txt", hypotheses[0])
        SCORES.write_json(workspace.folder / SCORES_FILE, _scores(spoken, hypotheses, weightings))

    inputs = {
        "model": cache.digests.of_folder(model_folder),
        "graph": graph.digest,
        "features": features.digest,
        "references": cache.digests.of_files([references]),
        "search": asdict(run.search),
        "sweep": asdict(run.sweep),
    }
    return cache.step(name, _VERSION, inputs, work)


def _recognise(
    decoder: Decoder, store: FeatureStore, weightings: list[Weighting], workspace: Workspace
) -> list[Transcripts]:
    """The hypotheses under each weighting. A lattice is dropped as soon as it has been read."""
    spell, backed_off = decoder.model.language.spell, {}

    def lattices() -> Iterator[Lattice | None]:
        for utterances in store.partition(_BATCH_FRAMES):
            scores, adaptation = decoder.prepare(store.batch(utterances, decoder.model.device))
            if adaptation is not None:
                backed_off.update(adaptation.backed_off(store.speakers_of(utterances)))
            yield from decoder.lattices(scores)

    def read(lattice: Lattice | None) -> list[list[str]] | None:
        if lattice is None:
            return None
        return [spell(path.words) for path in best_paths(lattice, weightings)]

    hypotheses: list[Transcripts] = [{} for _ in weightings]
    skipped = []
    results = track(ordered_map(read, lattices()), workspace.name, len(store.lengths))
    for sentences, supervision in zip(results, store.supervisions, strict=True):
        if sentences is None:
            skipped.append(
                Skipped(supervision.id, "no path survived the search. Raise search.beam.")
            )
        for transcripts, words in zip(hypotheses, sentences or [], strict=False):
            transcripts[supervision.id] = words
    save_skipped(skipped, workspace.folder / SKIPPED_FILE)
    warn_of_backing_off(workspace.name, backed_off)
    return hypotheses


def _scores(
    references: Transcripts, hypotheses: list[Transcripts], weightings: list[Weighting]
) -> Fields:
    fixed, *swept = (score(references, transcripts) for transcripts in hypotheses)
    sweep = [
        {**weighting._asdict(), "wer": round(counts.wer, 2)}
        for weighting, counts in zip(weightings[1:], swept, strict=True)
    ]
    best = min(sweep, key=lambda entry: entry["wer"])
    return {
        "wer": round(fixed.wer, 2),
        "ser": round(fixed.ser, 2),
        **asdict(fixed),
        **weightings[0]._asdict(),
        **{f"best_{key}": value for key, value in best.items()},
        "sweep": sweep,
    }
