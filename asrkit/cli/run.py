"""`asrkit run`: train and score a recipe's stages."""

import logging
import shlex
import time
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from asrkit.cli.main import BAD_INPUT
from asrkit.cli.messages import set_up_output
from asrkit.errors import AsrkitError
from asrkit.pipeline.sweeps import SweepRun, expand_sweep
from asrkit.recipe.api import launch, read_settings, show_settings
from asrkit.recipe.config import FINAL_MODEL, FINAL_STAGE, LITERAL_KEYS, RunConfig
from asrkit.recipe.kinds import stages_of
from asrkit.scoring.units import PHONE_COLUMNS, UNITS, Unit, unit_of
from asrkit.scoring.unknown import unknown_lines
from asrkit.training.encoder.config import EncoderStageConfig

if TYPE_CHECKING:
    from asrkit.recipe.results import Conclusion, Results

logger = logging.getLogger(__name__)

# Titles, and their keys in the results.
_WORD_RATES = {"WER": "wer", "best WER": "best_wer", "SER": "ser"}
_PHONE_RATES = {key.upper(): key for key in PHONE_COLUMNS} | {"best PER": "best_wer"}


def main(options: Namespace) -> int:
    """Every run is checked before any starts. One that fails does not stop the rest of a sweep."""
    started = time.perf_counter()
    variants = [SweepRun("", options.overrides)]
    if options.multirun:
        variants = expand_sweep(options.overrides, LITERAL_KEYS)
    if options.show:
        print("---\n".join(show_settings(variant.overrides) for variant in variants), end="")
        return 0
    configs = [read_settings(variant.overrides, variant.name) for variant in variants]
    set_up_job = partial(set_up_output, logger.isEnabledFor(logging.DEBUG))
    waiting = [launch(config, set_up_job) for config in configs]
    status = 0
    for config, variant, wait in zip(configs, variants, waiting, strict=True):
        try:
            results = wait()
        except AsrkitError as error:
            if len(configs) == 1:
                raise
            logger.error("%s: %s", variant.name, error)
            results, status = None, BAD_INPUT
        if results is not None:
            _report(results, config, variant.name, time.perf_counter() - started)
    return status


def _report(results: "Results", config: RunConfig, variant: str, seconds: float) -> None:
    title = f"{results.corpus}: {variant}" if variant else results.corpus
    Console(width=140).print(_table(title, results.stages))
    for stage, figures in results.stages.items():
        for name, scores in figures["decode"].items():
            if scores.get("unknown", {}).get("hypotheses"):
                for line in unknown_lines(scores["unknown"]):
                    print(f"{stage}, {name}. {line}")
    if results.num_skipped:
        listing = Path(config.out, "skipped.tsv")
        logger.warning("utterances left out: %d, listed in %s", results.num_skipped, listing)
    logger.info("finished in %.1f s; the results are in %s", seconds, config.out)
    if results.conclusion is not None:
        print(*_conclude(results.conclusion, results.stages, config), sep="\n")


def _suits_an_encoder(config: RunConfig) -> bool:
    """Whether it is a run of `asrkit train` that could have had one, and had none."""
    has_one = bool(stages_of(config.stages, EncoderStageConfig))
    return config.corpus.importer == "auto" and not (has_one or config.features.is_external)


def _table(title: str, stages: dict[str, Any]) -> Table:
    table = Table("stage", title=Text(title), box=box.SIMPLE_HEAD)
    columns = _PHONE_RATES if unit_of(stages) is UNITS["phone"] else _WORD_RATES
    for column in ("pdfs", "Gaussians", "train s", "set", *columns, "decode s"):
        table.add_column(column, justify="right")
    for name, stage in stages.items():
        sizes = (str(stage.get(key, "")) for key in ("pdfs", "gaussians"))
        training = [name, *sizes, f"{stage['seconds']:.1f}"]
        if not stage["decode"]:
            table.add_row(*training)
        for set_name, scores in stage["decode"].items():
            rates = (f"{scores[key]:.2f}" for key in columns.values())
            table.add_row(*training, Text(set_name), *rates, f"{scores['seconds']:.1f}")
            training = [""] * len(training)
    return table


def _conclude(conclusion: "Conclusion", stages: dict[str, Any], config: RunConfig) -> Iterator[str]:
    """The last lines of a run with a final model: how good it is, and what to do with it."""
    tested, unit = stages[FINAL_STAGE]["decode"], unit_of(stages)
    if conclusion.tuning_set is not None:
        scores = stages[conclusion.stage]["decode"][conclusion.tuning_set]
        speech = "speakers" if conclusion.has_new_speakers else "speech of the training speakers"
        yield f"{_rate(scores, unit)} on held-out {speech}, with {conclusion.stage}."
        if conclusion.is_tuned:
            yield (
                f"  The LM weight ({conclusion.lm_weight:g}) and word penalty "
                f"({conclusion.word_penalty:g}) were tuned there, so that figure flatters a little."
            )
        if conclusion.is_retrained:
            yield "  The final model was then trained on that speech too."
    elif not tested:
        yield (
            f"No {unit.rate}, as no speech was held out. "
            "That needs at least a minute, in ten utterances."
        )
    for name, scores in tested.items():
        yield f'{_rate(scores, unit)} on the set "{name}", with the final model.'
    if _suits_an_encoder(config):
        yield "For far fewer errors, the next step is a pretrained encoder:"
        yield "  pip install 'asrkit[pretrained]', and add --encoder openai/whisper-base"
    model = Path(config.out).expanduser() / FINAL_MODEL
    yield f"The model is in {model}"
    lm = "" if conclusion.has_graph else " --lm FILE"
    yield f"Next: asrkit transcribe {shlex.quote(str(model))} AUDIO{lm}"


def _rate(scores: dict[str, Any], unit: Unit) -> str:
    low, high = scores["wer_interval"]
    return (
        f"{unit.rate} {scores['wer']:.2f} ({scores['words']:,} {unit.plural}; "
        f"95% interval {low:.1f} to {high:.1f})"
    )
