"""The step that decodes a set and scores it, at the recipe's weights and over a sweep of them."""

import logging
from collections.abc import Iterator
from dataclasses import asdict
from itertools import product
from pathlib import Path
from typing import NamedTuple

from asrkit.errors import Skipped, some_of
from asrkit.io.stored import Fields, Format
from asrkit.lang.language import Language
from asrkit.lattice.best_path import Weighting, best_paths
from asrkit.lattice.lattice import Lattice
from asrkit.parallel import ordered_map
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.pipeline.progress import track
from asrkit.ranks.world import is_leader, leader_sum, world
from asrkit.recognizer.adaptation import warn_of_backing_off
from asrkit.recognizer.decoder import Decoder
from asrkit.recognizer.folder import load_graph, load_model
from asrkit.scoring.error_rate import score
from asrkit.scoring.transcripts import read_transcripts, write_transcripts
from asrkit.search.backends import choose_backend
from asrkit.search.config import SearchConfig
from asrkit.stages.config import SweepConfig
from asrkit.stages.feature_store import FeatureStore
from asrkit.stages.skipped import SKIPPED_FILE, save_skipped

logger = logging.getLogger(__name__)

_VERSION = 1
SCORES, SCORES_FILE = Format("asrkit-scores", 1), "scores.json"
_BATCH_FRAMES = 100_000

Transcripts = dict[str, list[str]]


class _Recognised(NamedTuple):
    utterance: str
    sentences: list[list[str]] | None  # under each weighting; None if no path survived
    complete: bool


def decode_set(
    cache: Cache,
    name: str,
    search: SearchConfig,
    sweep: SweepConfig,
    model_folder: Path,
    graph: Artifact,
    features: Artifact,
    references: Path,
) -> Artifact:
    """Leaves `hyp.txt`, `ref.txt` and the scores. Each rank decodes its own speakers."""
    device, swept = world().device, product(sweep.lm_weights, sweep.word_penalties)
    weightings = [Weighting(search.lm_weight, search.word_penalty), *map(Weighting._make, swept)]

    def work(workspace: Workspace) -> None:
        model = load_model(model_folder, device)
        decoder = Decoder(model, load_graph(graph.folder, model.language.lexicon), search)
        own = _recognise(decoder, FeatureStore(features.folder), weightings, name)
        results, backed_off = leader_sum(own[0]), leader_sum(own[1])
        if is_leader():
            warn_of_backing_off(name, dict(backed_off))
            _report(results, _spoken(references, model.language), weightings, workspace)

    inputs = {
        "model": cache.digests.of_folder(model_folder),
        "graph": graph.digest,
        "features": features.digest,
        "references": cache.digests.of_files([references]),
        "search": search.portable(),
        "engine": [choose_backend(search.backend, device), device.type],
        "sweep": asdict(sweep),
    }
    return cache.shared_step(name, _VERSION, inputs, work)


def _recognise(
    decoder: Decoder, store: FeatureStore, weightings: list[Weighting], step: str
) -> tuple[list[_Recognised], list[tuple[str, str]]]:
    """Also returns the speakers whose fMLLR backed off. A lattice is dropped once it is read."""
    batches, backed_off = store.partition(_BATCH_FRAMES), list[tuple[str, str]]()
    names = [supervision.id for supervision in store.supervisions(batches)]

    def lattices() -> Iterator[Lattice | None]:
        for utterances in batches:
            scores, adaptation = decoder.prepare(store.batch(utterances, decoder.model.device))
            if adaptation is not None:
                backed_off.extend(adaptation.backed_off(store.speakers_of(utterances)).items())
            yield from decoder.lattices(scores)

    def read(item: tuple[str, Lattice | None]) -> _Recognised:
        name, lattice = item
        if lattice is None:
            return _Recognised(name, None, False)
        paths, spell = best_paths(lattice, weightings), decoder.model.language.spell
        return _Recognised(name, [spell(path.words) for path in paths], lattice.complete)

    results = ordered_map(read, zip(names, lattices(), strict=True))
    return list(track(results, step, len(names))), backed_off


def _spoken(references: Path, language: Language) -> Transcripts:
    return {
        utterance: [word for word in words if language.lexicon.find(word) not in language.fillers]
        for utterance, words in read_transcripts(references).items()
    }


def _report(
    results: list[_Recognised],
    spoken: Transcripts,
    weightings: list[Weighting],
    workspace: Workspace,
) -> None:
    found = {name: sentences for name, sentences, _ in results if sentences is not None}
    hypotheses = [{name: found[name][index] for name in found} for index in range(len(weightings))]
    reason = "no path survived the search. Raise search.beam."
    lost = [Skipped(name, reason) for name, _, _ in results if name not in found]
    if cut_short := [name for name, _, complete in results if name in found and not complete]:
        logger.warning(
            "%s: no path reached the end of the graph in %s. Their audio may stop within a word; "
            "if not, raise search.beam.",
            *(workspace.name, some_of(cut_short)),
        )
    save_skipped(lost, workspace.folder / SKIPPED_FILE)
    write_transcripts(workspace.folder / "ref.txt", spoken)
    write_transcripts(workspace.folder / "hyp.txt", hypotheses[0])
    SCORES.write_json(workspace.folder / SCORES_FILE, _scores(spoken, hypotheses, weightings))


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
