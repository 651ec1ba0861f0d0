"""The stage "final": the best stage, given the speech and the words that were held out."""

import logging
from pathlib import Path

from asrkit.io.stored import Fields
from asrkit.ranks.world import is_leader
from asrkit.recipe.combination_config import CombineStageConfig
from asrkit.recipe.config import FINAL_STAGE, RunConfig
from asrkit.recipe.prepare.inputs import Inputs
from asrkit.recipe.publisher import Plan, Publisher
from asrkit.recipe.results import Conclusion, Results
from asrkit.recipe.trainer import Trainer
from asrkit.recipe.tuning import choose_stage

logger = logging.getLogger(__name__)


def make_final(
    config: RunConfig, inputs: Inputs, trainer: Trainer, publisher: Publisher, results: Results
) -> dict[str, Path | bytes]:
    """Returns the files of its model."""
    held_out = inputs.tuning_set
    decoded = {name: figures["decode"] for name, figures in results.stages.items()}
    names = [name for name in config.stage_names if name in trainer.trained]
    scores = {name: decoded[name][held_out] for name in names if held_out in decoded[name]}
    best = _choose(config, names, scores)
    has_more = len(inputs.training_sets) > 1
    retrains = config.final.retrain and has_more
    trained, words = trainer.trained[best].result._replace(seconds=0.0), inputs.words
    if retrains:
        trained = trainer.retrain(best)
    if config.estimate_lm.enabled and has_more:
        words = inputs.prepare_words(inputs.training_sets)
    search, sets = publisher.searches[best], [name for name in inputs.sets if name != held_out]
    files = publisher.complete(FINAL_STAGE, trained, Plan(words, search, sets))
    held_out = held_out if best in scores else None
    results.conclusion = Conclusion(
        best,
        held_out,
        has_new_speakers=held_out is not None and inputs.has_new_speakers(held_out),
        is_tuned=publisher.open_weightings(best, search) is not None,
        is_retrained=retrains,
        lm_weight=search.lm_weight,
        word_penalty=search.word_penalty,
        has_graph=words is not None,
    )
    return files


def _choose(config: RunConfig, trained: list[str], scores: dict[str, Fields]) -> str:
    """The last stage with a model, unless `until` is left open and another is clearly better."""
    ending = config.stages[config.stage_names[-1]]
    parts = ending.sources if isinstance(ending, CombineStageConfig) else []
    best = last = next((name for name in parts if name in trained), trained[-1])
    if last in scores and "until" in config.automatic:
        best = choose_stage(scores)
    if best != last and is_leader():
        logger.info("%s did better than %s on the held-out speech, so it is kept", best, last)
    return best
