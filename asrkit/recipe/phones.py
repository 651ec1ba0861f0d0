"""Giving a run's speech phones in place of words, for phone recognition (Lee and Hon, 1989).

A model that is trained on the words aligns them. So the audio decides between a word's
pronunciations, and where the pauses are (Cosi et al., 2015).
"""

import logging
from collections.abc import Iterator
from dataclasses import replace
from operator import attrgetter
from pathlib import Path

from lhotse import CutSet

from asrkit.data.corpus import Corpus
from asrkit.errors import Skipped, some_of
from asrkit.features.extractor import FeatureExtractor
from asrkit.hmm.alignment import phone_segments
from asrkit.model.folder import load_language, load_model
from asrkit.model.model import Model
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.pipeline.progress import track
from asrkit.ranks.world import by_leader, is_leader, leader_sum, world
from asrkit.recipe.experiment import Experiment
from asrkit.recipe.prepare.corpus import load_corpus, save_corpus
from asrkit.recipe.prepare.features import with_texts
from asrkit.recipe.prepare.inputs import Inputs
from asrkit.recipe.prepare.language import on_phones
from asrkit.recipe.prepare.sets import Origin
from asrkit.recipe.stages import training_stage
from asrkit.recognizer.alignment.forced import force_align
from asrkit.recognizer.alignment.tokens import Pronouncer, WrittenToken, count_phones
from asrkit.scoring.transcripts import read_tokens, write_transcripts
from asrkit.search.backends import choose_backend, find_engine
from asrkit.search.config import SearchConfig
from asrkit.speech.skipped import SKIPPED_FILE, load_skipped, save_skipped
from asrkit.speech.store import FeatureStore
from asrkit.training.plausibility import find_implausibility
from asrkit.training.stages import MODEL_FOLDER, UNALIGNED

logger = logging.getLogger(__name__)

_ALIGNMENT_VERSION, _RELABELLING_VERSION = 1, 1
_PHONES_FILE = "phones.txt"

_Found = tuple[str, list[str]] | Skipped


def phone_inputs(words: Inputs) -> Inputs:
    """The same sets, with one set of phone transcripts for all the stages."""
    config, cache, experiment = words.config, words.cache, Experiment(words)
    names = config.phones.aligning_stages(config.stages)
    logger.info("training %s on words, to align the transcripts with", ", ".join(names))
    trained = [training_stage(experiment, name).train(["train"]) for name in names]
    model = trained[-1].folder / MODEL_FOLDER
    origins, features, extractor = {}, {}, FeatureExtractor(config.features)
    for name, plain in words.features.items():
        origin, warped = words.origins[name], words.for_model(name, model)
        aligned = _align_phones(cache, name, model, warped, origin.references, config.search)
        origins[name] = origin = _with_phones(cache, name, origin, plain, aligned)
        step = f"features {name} in phones"
        features[name] = with_texts(cache, step, plain, origin.cuts, extractor)
    logger.info("training on phones")
    silences = list(load_language(model).phones.silences)
    config = on_phones(config, silences)
    return Inputs(config, words.corpus, cache, words.results, origins, features)


def _with_phones(
    cache: Cache, name: str, origin: Origin, features: Artifact, aligned: Artifact
) -> Origin:
    """A corpus of this one set, without the audio of what was not aligned."""
    corpus, own = origin

    def work(workspace: Workspace) -> None:
        old = load_corpus(corpus, [own])
        phones = read_tokens(aligned.folder / _PHONES_FILE)
        skipped = old.skipped[own] + [
            each
            for step in (features, aligned)
            for each in load_skipped(step.folder / SKIPPED_FILE)
        ]
        left_out = {each.utterance for each in skipped}
        cuts = CutSet.from_cuts(
            replace(cut, supervisions=[replace(cut.supervisions[0], text=" ".join(phones[cut.id]))])
            for cut in old.cuts[own]
            if cut.id not in left_out
        )
        new = Corpus({own: cuts}, {own: phones}, {own: skipped}, old.skipped_speakers)
        save_corpus(new, workspace.folder)

    inputs = {"set": own, "from": [each.digest for each in (corpus.artifact, features, aligned)]}
    artifact = cache.step(f"set {name} in phones", _RELABELLING_VERSION, inputs, work)
    return Origin(corpus._replace(artifact=artifact), own)


def _align_phones(
    cache: Cache, name: str, folder: Path, features: Artifact, words: Path, search: SearchConfig
) -> Artifact:
    """Find phones for every line of `words`, by the model in `folder`.

    An utterance that is not aligned gets its likeliest pronunciations, to be counted as deleted.
    """
    device = world().device

    def work(workspace: Workspace) -> None:
        model, store = load_model(folder, device), FeatureStore(features.folder)
        tokens = by_leader(lambda: _pronounce(workspace.name, model, words))
        batches = store.batches(device)
        count = sum(batch.stop - batch.start for batch in batches)
        own = _align(model, search, store, batches, tokens)
        found = leader_sum(list(track(own, workspace.name, count)))
        if is_leader():
            phones = {utterance: _likeliest(each) for utterance, each in tokens.items()}
            phones |= dict(each for each in found if not isinstance(each, Skipped))
            write_transcripts(workspace.folder / _PHONES_FILE, phones)
            skipped = [each for each in found if isinstance(each, Skipped)]
            save_skipped(skipped, workspace.folder / SKIPPED_FILE)

    inputs = {
        "model": cache.digests.of_folder(folder),
        "features": features.digest,
        "words": cache.digests.of_files([words]),
        "engine": [choose_backend(search.backend, device), device.type],
    }
    return cache.shared_step(f"phones of {name}", _ALIGNMENT_VERSION, inputs, work)


def _pronounce(step: str, model: Model, path: Path) -> dict[str, list[WrittenToken]]:
    written = read_tokens(path)
    transcripts = Pronouncer(model.language)(list(map(" ".join, written.values())))
    guessed = [token for tokens in transcripts for token in tokens if token.guesses]
    if spoken := sorted({token.text for token in guessed if not token.is_noise}):
        logger.info("%s: pronunciations were predicted for %s", step, some_of(spoken))
    if noises := sorted({token.text for token in guessed if token.is_noise}):
        logger.warning(
            "%s: %s cannot be pronounced, and so became noise. Write any words among them out as "
            "they were said, or add them to the lexicon.",
            step,
            some_of(noises),
        )
    return dict(zip(written, transcripts, strict=True))


def _align(
    model: Model,
    search: SearchConfig,
    store: FeatureStore,
    batches: list[slice],
    tokens: dict[str, list[WrittenToken]],
) -> Iterator[_Found]:
    engine, ids = find_engine(search, model.device), (s.id for s in store.supervisions(batches))
    names = ["", *(name for name, _ in model.language.phones.phones)]
    frame_seconds = model.acoustic.frame_seconds
    for batch in batches:
        own = [(next(ids), frames) for frames in store.lengths[batch].tolist()]
        said = [tokens[utterance] for utterance, _ in own]
        paths = force_align(model, engine, store.batch(batch, model.device), said).paths
        for (utterance, frames), words, path in zip(own, said, paths, strict=True):
            spoken = [word for word in words if not word.is_noise]
            seconds = frames * frame_seconds
            reason = find_implausibility(seconds, frames, len(spoken), count_phones(spoken))
            if reason or path is None:
                yield Skipped(utterance, reason or UNALIGNED)
            else:
                phones, _, _ = phone_segments(model.transitions, path.alignment)
                yield utterance, [names[phone] for phone in phones.tolist()]


def _likeliest(tokens: list[WrittenToken]) -> list[str]:
    variants = (max(token.variants, key=attrgetter("probability")) for token in tokens)
    return [phone for variant in variants for phone in variant.phones]
