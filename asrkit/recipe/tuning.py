"""Choices that are made on held-out speech: the LM weight, the word penalty and the best stage."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from asrkit.io.stored import Fields
from asrkit.recipe.config import RunConfig, SweepConfig
from asrkit.search.config import SearchConfig

# Weightings that differ by this much are neighbours, whose error rates are pooled.
_WEIGHT_WIDTH, _PENALTY_WIDTH = 1.5, 0.5
# What each width away from the recipe's weighting must save, in standard deviations of the errors.
_TOLL = 0.15


def open_weightings(config: RunConfig, stage: str, search: SearchConfig) -> SweepConfig | None:
    """The weightings that a stage may choose among, or None if the settings leave no choice."""
    has_own = config.stages[stage].decode.lm_weight is not None
    key = f"stages.{stage}.decode.lm_weight" if has_own else "search.lm_weight"
    weight, penalty = (each in config.automatic for each in (key, "search.word_penalty"))
    sweep = SweepConfig(
        config.sweep.lm_weights if weight else [search.lm_weight],
        config.sweep.word_penalties if penalty else [search.word_penalty],
    )
    return sweep if weight or penalty else None


def choose_weighting(sweep: Sequence[Fields], words: int, start: SearchConfig) -> SearchConfig:
    """The bottom of the sweep's valley, which is less a matter of luck than its lowest point.

    `words` is the size of the set that was swept. The smaller it is, the more `start` counts.
    """
    widths = np.array([_WEIGHT_WIDTH, _PENALTY_WIDTH])
    points = np.array([[entry["lm_weight"], entry["word_penalty"]] for entry in sweep]) / widths
    errors = np.array([entry["wer"] for entry in sweep]) * words / 100
    nearness = np.exp(-0.5 * np.square(points[:, None] - points).sum(axis=2))
    origin = np.array([start.lm_weight, start.word_penalty]) / widths
    tolls = _TOLL * np.sqrt(errors.min() + 1) * np.linalg.norm(points - origin, axis=1)
    best = sweep[int(np.argmin(nearness @ errors / nearness.sum(axis=1) + tolls))]
    return replace(start, lm_weight=best["lm_weight"], word_penalty=best["word_penalty"])


def choose_stage(scores: Mapping[str, Fields]) -> str:
    """The last stage, unless another has a WER below the whole of its 95% interval."""
    last = list(scores)[-1]
    best = min(reversed(list(scores)), key=lambda name: scores[name]["wer"])
    return best if scores[best]["wer"] < scores[last]["wer_interval"][0] else last
