"""The stages of a run: which steps each has, and which sets it decodes."""

from dataclasses import replace
from pathlib import Path

from asrkit.pipeline.cache import Cache
from asrkit.pipeline.publishing import publish
from asrkit.recipe.combination_config import CombineStageConfig
from asrkit.recipe.config import FINAL_MODEL, RunConfig
from asrkit.recipe.evaluate.words import read_lists
from asrkit.recipe.final import make_final
from asrkit.recipe.phones.labelling import phone_inputs
from asrkit.recipe.phones.language import check_are_phones, on_phones
from asrkit.recipe.prepare.corpus import ImportedCorpus
from asrkit.recipe.prepare.inputs import Inputs
from asrkit.recipe.prepare.origins import manifests
from asrkit.recipe.prepare.vocabulary import PREDICTED_FILE, UNKNOWN_FILE, tell_of_new_words
from asrkit.recipe.publisher import Plan, Publisher
from asrkit.recipe.results import Results
from asrkit.recipe.trainer import Trainer
from asrkit.recipe.words_config import WordsStageConfig
from asrkit.training.sequence.config import SequenceStageConfig
from asrkit.training.sequence.stage import after_iteration


class Run:
    def __init__(
        self, config: RunConfig, corpus: ImportedCorpus, out: Path, cache: Cache, results: Results
    ) -> None:
        self._out, self._cache, self._results = out, cache, results
        for name in config.stage_names:
            if isinstance(stage := config.stages[name], WordsStageConfig):
                read_lists(name, stage)  # so that a bad file is named before any training
        self._inputs = inputs = _prepare_inputs(config, corpus, out / "data", cache, results)
        self._config = config = inputs.config
        self._publisher = Publisher(config, inputs, cache, out, results)
        self._trainer = Trainer(config, inputs, cache, self._publisher.label)

    def stage(self, name: str, is_last: bool) -> None:
        """Train, decode and publish one stage. The last gets a graph even if it does not decode."""
        config, inputs = self._config, self._inputs
        stage = config.stages[name]
        if isinstance(stage, CombineStageConfig):
            self._publisher.combine(name, stage)
            return
        if isinstance(stage, WordsStageConfig):
            self._publisher.change_words(
                name, stage, self._trainer.trained[str(stage.source)].result
            )
            return
        trained = self._trainer.train(name, stage, ["train"])
        search = replace(config.search, lm_weight=stage.decode.lm_weight or config.search.lm_weight)
        sets = inputs.sets if stage.decode.enabled else []
        if config.final.enabled:  # which decodes the others, once all is chosen
            sets = [each for each in sets if each == inputs.tuning_set]
        words = inputs.words if stage.decode.enabled or is_last else None
        tuning = (
            self._publisher.open_weightings(name, search) if inputs.tuning_set in sets else None
        )
        plan = Plan(words, search, sets, tuning)
        self._publisher.complete(name, trained, plan)
        if isinstance(stage, SequenceStageConfig):
            source = self._trainer.trained[str(stage.source)].result
            for number in sorted(set(stage.decode.iterations)):
                then = after_iteration(self._cache, f"{name}.{number}", trained, source, number)
                self._publisher.complete(
                    f"{name}.{number}",
                    then,
                    plan._replace(search=self._publisher.searches[name], tuning=None),
                )

    def finish(self) -> None:
        """Add the stage "final", whose model is also left in OUT/model."""
        files = make_final(
            self._config, self._inputs, self._trainer, self._publisher, self._results
        )
        publish(self._out / FINAL_MODEL, files)


def _prepare_inputs(
    config: RunConfig, corpus: ImportedCorpus, folder: Path, cache: Cache, results: Results
) -> Inputs:
    """Publishes the sets as they are trained on and scored, and the words that were added."""
    if config.phones.enabled and config.phones.aligned_by is None:
        check_are_phones(corpus.references("train"))
        config = on_phones(config, config.lang.silence_phones)
    written = Inputs(config, corpus, cache, results)
    inputs = phone_inputs(written, cache, results) if config.phones.aligned_by else written
    lists = (PREDICTED_FILE, UNKNOWN_FILE) if written.has_new_words else ()
    files = {f"words.{name}": written.language.folder / name for name in lists}
    publish(folder, manifests(inputs.origins) | files)
    if lists:
        tell_of_new_words(written.language, *(folder / name for name in files))
    return inputs
