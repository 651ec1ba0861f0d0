"""Running a recipe: its ranks, its inputs, its stages in order, and the final model."""

import logging
from pathlib import Path

import torch

from asrkit.io.stored import Fields
from asrkit.kernels.parallel import available_cores, thread_budget
from asrkit.pipeline.cache import Cache, exclusive
from asrkit.pipeline.publishing import publish
from asrkit.ranks.joining import joined
from asrkit.ranks.world import by_leader, is_leader
from asrkit.recipe.config import FINAL_MODEL, FINAL_STAGE, RunConfig
from asrkit.recipe.experiment import Experiment, Plan
from asrkit.recipe.kinds import kind_of
from asrkit.recipe.phones import phone_inputs
from asrkit.recipe.prepare.external_features import with_external_features
from asrkit.recipe.prepare.inputs import Inputs
from asrkit.recipe.prepare.language import (
    PREDICTED_FILE,
    UNKNOWN_FILE,
    check_are_phones,
    on_phones,
    tell_of_new_words,
)
from asrkit.recipe.prepare.sets import manifests, speaker_attributes
from asrkit.recipe.results import (
    Conclusion,
    Results,
    check_same_corpus,
    make_folders,
    update_report,
)
from asrkit.recipe.sizing import fit_to_corpus
from asrkit.recipe.stages import make_stage, stage_class, training_stage
from asrkit.recipe.tuning import choose_stage, open_weightings
from asrkit.report.summary import RunFacts
from asrkit.search.backends import choose_backend
from asrkit.speech.skipped import TooManySkipped

logger = logging.getLogger(__name__)


def run_recipe(config: RunConfig) -> Results | None:
    """Every rank calls this, and the leader gets the results."""
    with joined(config.device, config.timeout_minutes) as here:
        choose_backend(config.search.backend, here.device)
        out = Path(config.out).expanduser()
        cache = Cache(by_leader(lambda: make_folders(config, out)))
        jobs = config.jobs or max(available_cores() // here.local_size, 1)
        gpus = [here.device] if here.device.type == "cuda" else []
        # Networks seed torch's generators, which belong to the program that called.
        with exclusive(out / ".lock", str(out)), thread_budget(jobs), torch.random.fork_rng(gpus):
            results = Results(out, config.corpus.name)
            try:
                experiment = Experiment(_prepare_inputs(config, cache, results))
                for name in experiment.config.stage_names:
                    make_stage(experiment, name).run()
                if config.final.enabled:
                    _make_final(experiment)
            except TooManySkipped as error:
                results.add_skipped(error.step, error.skipped, quietly=True)
                raise
            finally:
                cache.digests.save()
            if is_leader():
                sources = {name: x.source for name, x in experiment.config.stages.items()}
                facts = RunFacts(config.arguments, sources)
                if results.conclusion and results.conclusion.is_retrained:
                    facts = facts._replace(training_sets=experiment.inputs.training_sets)
                update_report(out, config.report, facts)
        results.warn_of_stale_stages()
        return results if is_leader() else None


def _prepare_inputs(config: RunConfig, cache: Cache, results: Results) -> Inputs:
    """Prepare the inputs, and publish the sets and the words that were added."""
    config, corpus = fit_to_corpus(cache, with_external_features(config))
    by_leader(lambda: check_same_corpus(results.out, corpus))
    for name in config.stage_names:
        stage_class(config.stages[name]).check(name, config.stages[name])
    if config.phones.enabled and config.phones.aligned_by is None:
        check_are_phones(corpus.references("train"))
        config = on_phones(config, config.lang.silence_phones)
    written = Inputs(config, corpus, cache, results)
    inputs = phone_inputs(written) if config.phones.aligned_by else written
    folder = results.out / "data"
    lists = (PREDICTED_FILE, UNKNOWN_FILE) if written.has_new_words else ()
    files = {f"words.{name}": written.language.folder / name for name in lists}
    attributes = speaker_attributes(origin.corpus for origin in written.origins.values())
    publish(folder, {**manifests(inputs.origins), **files, **attributes})
    if lists:
        predictions, unknowns = (folder / name for name in files)
        tell_of_new_words(written.language, predictions, unknowns)
    return inputs


def _make_final(experiment: Experiment) -> None:
    """Add the stage "final": the best stage, given the speech and the words that were held out."""
    config, inputs, results = experiment.config, experiment.inputs, experiment.results
    held_out = inputs.tuning_set
    names = [name for name in config.stage_names if name in experiment.trained]
    decoded = {name: results.stages[name]["decode"] for name in names}
    scores = {name: sets[held_out] for name, sets in decoded.items() if held_out in sets}
    best = _best_stage(config, names, scores)
    has_more = len(inputs.training_sets) > 1
    retrains = config.final.retrain and has_more
    trained, lm = experiment.trained[best].result._replace(seconds=0.0), inputs.lm
    if retrains:
        trained = training_stage(experiment, best).retrain(FINAL_STAGE)
    if config.estimate_lm.enabled and has_more:
        lm = inputs.prepare_lm(inputs.training_sets)
    search, sets = experiment.searches[best], [name for name in inputs.sets if name != held_out]
    files = experiment.evaluate(FINAL_STAGE, trained, Plan(lm, search, sets))
    publish(results.out / FINAL_MODEL, files)
    held_out = held_out if best in scores else None
    results.conclusion = Conclusion(
        best,
        held_out,
        has_new_speakers=held_out is not None and inputs.has_new_speakers(held_out),
        is_tuned=open_weightings(config, best, search) is not None,
        is_retrained=retrains,
        lm_weight=search.lm_weight,
        word_penalty=search.word_penalty,
        has_graph=lm is not None,
    )


def _best_stage(config: RunConfig, trained: list[str], scores: dict[str, Fields]) -> str:
    """The last stage with a model, unless `until` is left open and another is clearly better."""
    ending = config.stages[config.stage_names[-1]]
    combined = kind_of(ending).combines(ending)
    best = last = next((name for name in combined if name in trained), trained[-1])
    if last in scores and "until" in config.automatic:
        best = choose_stage(scores)
    if best != last:
        logger.info("%s did better than %s on the held-out speech, so it is kept", best, last)
    return best
