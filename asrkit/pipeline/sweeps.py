"""Expanding Hydra's sweep syntax into the overrides of each run."""

import re
from collections.abc import Collection, Sequence
from itertools import product
from typing import NamedTuple

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from asrkit.errors import AsrkitError, require

MAX_RUNS = 1000
_NEVER_SWEPT = ("out", "cache")


class SweepRun(NamedTuple):
    name: str  # the swept settings, as a folder's name
    overrides: list[str]


def expand_sweep(arguments: Sequence[str], literal_keys: Collection[str]) -> list[SweepRun]:
    """Every combination of the choices in `key=a,b`, `key=range(1,4)` and the like."""
    choices = [_choices(argument, literal_keys) for argument in arguments]
    variants = []
    for overrides in product(*choices):
        swept = (item for item, among in zip(overrides, choices, strict=True) if len(among) > 1)
        name = re.sub(r"[^\w.,=+\[\]-]", "_", ",".join(swept)) or "run"
        variants.append(SweepRun(name, list(overrides)))
        require(len(variants) <= MAX_RUNS, f"the sweep has over {MAX_RUNS} runs. Sweep less.")
    require(
        len({variant.name for variant in variants}) == len(variants),
        "two runs of the sweep would share a folder. Give each choice once.",
    )
    return variants


def _choices(argument: str, literal_keys: Collection[str]) -> list[str]:
    key, _, value = argument.partition("=")
    if key in _NEVER_SWEPT:
        return [argument]
    if key in (*literal_keys, "recipe") and not value.startswith(("'", '"')):
        return [f"{key}={choice}" for choice in value.split(",")]
    try:
        [override] = OverridesParser.create().parse_overrides([argument])
        if not override.is_sweep_override():
            return [argument]
        return [f"{key}={choice}" for choice in override.sweep_string_iterator()]
    except HydraException as error:
        raise AsrkitError(
            f'"{argument}" cannot be swept. Write key=a,b or key=range(1,4).'
        ) from error
