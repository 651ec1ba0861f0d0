"""`asrkit run`: train and score a recipe's stages."""

import logging
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig, OmegaConf
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from asrkit.cli.conclusion import conclude
from asrkit.cli.main import BAD_INPUT
from asrkit.cli.messages import set_up_output
from asrkit.errors import AsrkitError, require
from asrkit.installation import check_numpy
from asrkit.pipeline.launcher import submit
from asrkit.pipeline.recipes import compose_recipe, keys_written_as, to_dataclass
from asrkit.pipeline.sweeps import Variant, expand_sweep
from asrkit.ranks.placement import find_placement
from asrkit.recipe.config import AUTOMATIC, LITERAL_KEYS, RunConfig, register_schemas
from asrkit.scoring.units import PHONE_COLUMNS, UNITS, unit_of
from asrkit.scoring.unknown import unknown_lines

if TYPE_CHECKING:
    from asrkit.recipe.results import Results

logger = logging.getLogger(__name__)

# Titles, and their keys in the results.
_WORD_RATES = {"WER": "wer", "best WER": "best_wer", "SER": "ser"}
_PHONE_RATES = {key.upper(): key for key in PHONE_COLUMNS} | {"best PER": "best_wer"}


def main(options: Namespace) -> int:
    """Every run is checked before any starts. One that fails does not stop the rest of a sweep."""
    started = time.perf_counter()
    register_schemas()
    variants = [Variant("", options.overrides)]
    if options.multirun:
        variants = expand_sweep(options.overrides, LITERAL_KEYS)
    composed = [compose_recipe(variant.overrides, LITERAL_KEYS) for variant in variants]
    if options.show:
        print("---\n".join(map(OmegaConf.to_yaml, composed)), end="")
        return 0
    configs = [_settle(c, variant.name) for c, variant in zip(composed, variants, strict=True)]
    waiting, status = [_launch(config) for config in configs], 0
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


def _settle(composed: DictConfig, variant: str) -> RunConfig:
    """The runs of a sweep each get a folder under `out`, and all get one cache."""
    config: RunConfig = to_dataclass(composed)
    config.automatic = keys_written_as(composed, AUTOMATIC)
    config.validate()
    place = find_placement()
    if place.size > 1:
        require(
            not variant,
            "a sweep cannot run under torchrun or srun. Start it once, "
            "with launcher=local or launcher=slurm.",
        )
        require(
            config.launcher.kind == "inline",
            f"each of these {place.size} ranks would submit a job. "
            f"Drop launcher={config.launcher.kind}, or start asrkit without torchrun or srun.",
        )
        config.jobs = config.jobs or place.cores
    if variant:
        config.cache = config.cache or str(Path(config.out, ".cache"))
        config.out = str(Path(config.out, variant))
    return config


def _launch(config: RunConfig) -> Callable[[], "Results | None"]:
    if config.launcher.kind == "inline":
        return partial(_run, config)
    if config.launcher.kind == "slurm":  # it binds each rank to its own cores
        config.jobs = config.jobs or config.launcher.cpus_per_rank
    work = partial(_run_in_job, config, logger.isEnabledFor(logging.DEBUG))
    return submit(work, config.launcher, Path(config.out, ".jobs").expanduser())


def _run(config: RunConfig) -> "Results | None":
    # Imported only now, so that a mistake in the command is reported without waiting for torch.
    from asrkit.recipe.runner import run_recipe

    check_numpy()
    return run_recipe(config)


def _run_in_job(config: RunConfig, debug: bool) -> "Results | None":
    set_up_output(debug)
    return _run(config)


def _report(results: "Results", config: RunConfig, variant: str, seconds: float) -> None:
    title = f"{results.corpus}: {variant}" if variant else results.corpus
    Console(width=140).print(_table(title, results.stages))
    for stage, figures in results.stages.items():
        for name, scores in figures["decode"].items():
            if scores.get("unknown", {}).get("hypotheses"):
                print(
                    *(f"{stage}, {name}. {line}" for line in unknown_lines(scores["unknown"])),
                    sep="\n",
                )
    if results.num_skipped:
        listing = Path(config.out, "skipped.tsv")
        logger.warning("utterances left out: %d, listed in %s", results.num_skipped, listing)
    logger.info("finished in %.1f s; the results are in %s", seconds, config.out)
    if results.conclusion is not None:
        print(*conclude(results.conclusion, results.stages, Path(config.out)), sep="\n")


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
