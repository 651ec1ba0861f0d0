"""Hydra's composition of recipes, with the defaults of each merged only once in a process.

Merging them takes longer than many a test's own work. Hydra still applies the overrides, and a
recipe that a test wrote, or any fault, takes its whole route.
"""

from contextlib import contextmanager, suppress
from copy import deepcopy
from functools import cache
from pathlib import Path
from unittest.mock import patch

import hydra
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser

from asrkit.pipeline import recipes
from asrkit.recipe import api
from asrkit.recipe.config import register_schemas

ROOT = Path(__file__).resolve().parents[2]
UNCHANGING = ROOT / "recipes", ROOT / "tests/recipes"
GROUPS = {path.name for path in ROOT.glob("configs/*") if path.is_dir()} | {"hydra.searchpath"}


@contextmanager
def remembering_defaults():
    with patch.object(recipes, "compose", _compose), patch.object(api, "register_schemas"):
        yield


def _compose(name, overrides):
    sources = GlobalHydra.instance().config_loader().get_sources()
    [folder] = (Path(source.path) for source in sources if source.provider == "main")
    if folder in UNCHANGING:
        with suppress(Exception):
            return _from_defaults(folder, name, overrides)
    return _compose_in_full(name, overrides)


def _compose_in_full(name, overrides):
    register_schemas()
    return hydra.compose(name, list(overrides))


def _from_defaults(folder, name, overrides):
    choices, values = [], []
    for each in OverridesParser.create().parse_overrides(overrides):
        assert not each.is_sweep_override()
        is_choice = each.key_or_group in GROUPS and not isinstance(each.value(), dict)
        (choices if is_choice else values).append(each)
    config = deepcopy(_defaults(folder, name, tuple(each.input_line for each in choices)))
    ConfigLoaderImpl._apply_overrides_to_config(values, config)
    return config


@cache
def _defaults(folder, name, choices):
    return _compose_in_full(name, choices)
