"""Giving a run's speech phones in place of words, by a model that is trained on the words."""

import logging
from dataclasses import replace

from lhotse import CutSet

from asrkit.data.corpus import Corpus
from asrkit.features.extractor import FeatureExtractor
from asrkit.model.folder import load_language, read_warps
from asrkit.pipeline.cache import Artifact, Cache, Workspace
from asrkit.ranks.world import is_leader
from asrkit.recipe.config import RunConfig
from asrkit.recipe.phones.alignment import PHONES_FILE, align_phones
from asrkit.recipe.phones.language import on_phones
from asrkit.recipe.prepare.corpus import save_corpus
from asrkit.recipe.prepare.holding_out import load_corpus
from asrkit.recipe.prepare.inputs import Inputs
from asrkit.recipe.prepare.origins import Origin
from asrkit.recipe.prepare.subsets import with_texts
from asrkit.recipe.results import Results
from asrkit.recipe.trainer import Trainer
from asrkit.scoring.transcripts import read_tokens
from asrkit.speech.skipped import SKIPPED_FILE, load_skipped
from asrkit.training.stages import MODEL_FOLDER

logger = logging.getLogger(__name__)

_VERSION = 1


def phone_inputs(words: Inputs, cache: Cache, results: Results) -> Inputs:
    """The same sets, with one set of phone transcripts for all the stages."""
    config = words.config
    model = _train_aligner(config, words, cache).folder / MODEL_FOLDER
    origins, features, extractor = {}, {}, FeatureExtractor(config.features)
    for name, plain in words.features.items():
        origin, warped = words.origins[name], words.warped(name, read_warps(model))
        aligned = align_phones(cache, name, model, warped, origin.references, config.search)
        origins[name] = origin = _with_phones(cache, name, origin, plain, aligned)
        step = f"features {name} in phones"
        features[name] = with_texts(cache, step, plain, origin.cuts, extractor)
    if is_leader():
        logger.info("training on phones")
    silences = list(load_language(model).phones.silences)
    return Inputs(on_phones(config, silences), words.corpus, cache, results, origins, features)


def _train_aligner(config: RunConfig, words: Inputs, cache: Cache) -> Artifact:
    names, trainer = config.phones.aligning_stages(config.stages), Trainer(config, words, cache)
    if is_leader():
        logger.info("training %s on words, to align the transcripts with", ", ".join(names))
    return [trainer.train(name, config.stages[name], ["train"]) for name in names][-1]


def _with_phones(
    cache: Cache, name: str, origin: Origin, features: Artifact, aligned: Artifact
) -> Origin:
    """A corpus of this one set, without the audio of what was not aligned."""
    corpus, own = origin

    def work(workspace: Workspace) -> None:
        old = load_corpus(corpus, [own])
        phones = read_tokens(aligned.folder / PHONES_FILE)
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
    artifact = cache.step(f"set {name} in phones", _VERSION, inputs, work)
    return Origin(corpus._replace(artifact=artifact), own)
