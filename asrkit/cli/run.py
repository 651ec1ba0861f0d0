"""`asrkit run`: train and score a recipe's stages."""

import logging
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from asrkit.pipeline.recipes import compose_recipe, to_dataclass
from asrkit.stages.config import LITERAL_KEYS, RunConfig, register_schemas

logger = logging.getLogger(__name__)

_COLUMNS = ("pdfs", "Gaussians", "train s", "set", "WER", "best WER", "SER", "decode s")


def main(options: Namespace) -> int:
    started = time.perf_counter()
    register_schemas()
    composed = compose_recipe(options.overrides, LITERAL_KEYS)
    if options.show:
        print(OmegaConf.to_yaml(composed), end="")
        return 0
    config: RunConfig = to_dataclass(composed)
    config.validate()
    # Imported only now, so that a mistake in the command is reported without waiting for torch.
    from asrkit.stages.recipe import run_recipe

    results = run_recipe(config)
    Console(width=120).print(_table(results.corpus, results.stages))
    if results.num_skipped:
        listing = Path(config.out, "skipped.tsv")
        logger.warning("utterances left out: %d, listed in %s", results.num_skipped, listing)
    logger.info(
        "finished in %.1f s; the results are in %s", time.perf_counter() - started, config.out
    )
    return 0


def _table(corpus: str, stages: dict[str, Any]) -> Table:
    table = Table("stage", title=Text(corpus), box=box.SIMPLE_HEAD)
    for column in _COLUMNS:
        table.add_column(column, justify="right")
    for name, stage in stages.items():
        training = [name, str(stage["pdfs"]), str(stage["gaussians"]), f"{stage['seconds']:.1f}"]
        if not stage["decode"]:
            table.add_row(*training)
        for set_name, scores in stage["decode"].items():
            rates = (f"{scores[key]:.2f}" for key in ("wer", "best_wer", "ser"))
            table.add_row(*training, Text(set_name), *rates, f"{scores['seconds']:.1f}")
            training = [""] * len(training)
    return table
