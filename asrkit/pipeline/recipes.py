"""Turning a recipe's name and Hydra overrides into a checked config."""

import difflib
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from functools import partial
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.singleton import Singleton
from hydra.core.utils import JobRuntime
from hydra.errors import HydraException, OverrideParseException
from hydra.version import VersionBase
from omegaconf import DictConfig, OmegaConf
from omegaconf.basecontainer import BaseContainer
from omegaconf.errors import GrammarParseError, MissingMandatoryValue, OmegaConfBaseException

from asrkit.errors import AsrkitError, require
from asrkit.io.text import unreadable
from asrkit.pipeline.launcher import SHELL_KEYS

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel holds the YAML folders inside the package; a checkout has them beside it.
_ROOT = _PACKAGE / "_hydra" if (_PACKAGE / "_hydra").is_dir() else _PACKAGE.parent
_FAULTS = (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError)
# The start of an interpolation that is not escaped, with its first name and any colon after that.
_INTERPOLATION = re.compile(r"(?<!\\)((?:\\\\)*)\$\{(?=\s*([\w.]*:?))")


def recipe_names() -> list[str]:
    return sorted(path.stem for path in (_ROOT / "recipes").glob("*.yaml"))


@contextmanager
def own_hydra() -> Iterator[None]:
    """Set aside the Hydra, the schemas and the resolvers of a program that has its own."""
    instances, store = Singleton._instances, ConfigStore.instance()
    kinds: list[type] = [GlobalHydra, JobRuntime, VersionBase]
    theirs = {kind: instances.pop(kind) for kind in kinds if kind in instances}
    schemas, resolvers = store.repo, dict(BaseContainer._resolvers)
    # A group of theirs named `lm` or `device` would take the override of that key.
    store.repo = {name: schemas[name] for name in ("hydra", "_dummy_empty_config_.yaml")}
    try:
        yield
    finally:
        store.repo = schemas
        instances.update(theirs)
        BaseContainer._resolvers.update(resolvers)


def compose_recipe(arguments: Sequence[str], literal_keys: Collection[str]) -> DictConfig:
    """Compose `recipe=NAME_OR_FILE` with the other arguments as overrides.

    The values of `literal_keys` are taken as they are typed, whatever characters they hold.
    """
    names = [item.removeprefix("recipe=") for item in arguments if item.startswith("recipe=")]
    recipe = _find_recipe(names[-1] if names else None)
    overrides = [
        _literal(item, literal_keys) for item in arguments if not item.startswith("recipe=")
    ]
    try:
        return _compose(recipe, overrides)
    except _FAULTS as error:
        raise _explain(recipe, overrides, error) from error
    except RecursionError:
        raise AsrkitError(
            f"{recipe}: its defaults list leads back to itself. If it extends a recipe of the "
            "same name, rename the file."
        ) from None


def read_choice(group: str, choice: str) -> DictConfig:
    """The settings that `group=choice` stands for, outside a recipe. It may also name a file."""
    shipped = {path.stem: path for path in sorted((_ROOT / "configs" / group).glob("*.yaml"))}
    require(
        choice in shipped or choice.lower().endswith((".yaml", ".yml")),
        f"{group}={choice}: choose one of {', '.join(shipped)}, or give a .yaml file.",
    )
    path = shipped.get(choice) or Path(choice).expanduser()
    try:
        with path.open("rb") as file:  # so that YAML tells the encoding
            settings = OmegaConf.load(file)
    except OSError as error:
        raise unreadable(path, error) from error
    except _FAULTS as error:
        raise AsrkitError(f"{path}: {_cause(error)}. Correct the file.") from error
    if not isinstance(settings, DictConfig) or not settings:
        raise AsrkitError(f"{path}: it holds no settings of {group}. Write them as key: value.")
    return settings


def to_dataclass(config: DictConfig) -> Any:
    try:
        return OmegaConf.to_object(config)
    except MissingMandatoryValue as error:
        key = error.full_key
        raise AsrkitError(f"{key} is not set. Add {key}=... to the command.") from error
    except OmegaConfBaseException as error:
        raise AsrkitError(
            f"{error.full_key}: {_cause(error)}. Correct it in the recipe or command."
        ) from error


def keys_written_as(config: DictConfig, prefix: str) -> list[str]:
    """The settings whose value, before interpolation, is a text that begins so."""
    settings = _settings(OmegaConf.to_container(config))
    return [key for key, value in settings if isinstance(value, str) and value.startswith(prefix)]


def _find_recipe(name: str | None) -> Path:
    choices = f"Choose one of {', '.join(recipe_names())}, or give a .yaml file."
    if name is None:
        raise AsrkitError(f"no recipe was named. Add recipe=NAME to the command. {choices}")
    path = Path(name).expanduser() if name.endswith(".yaml") else _ROOT / "recipes" / f"{name}.yaml"
    require(path.is_file(), f'there is no recipe "{name}". {choices}')
    return path.resolve()


def _literal(override: str, literal_keys: Collection[str]) -> str:
    key, equals, value = override.partition("=")
    is_hydra_syntax = re.fullmatch(r"""null|'.*'|".*"|\$\{.*""", value)
    if key.lstrip("+").startswith(SHELL_KEYS):  # some of the shell's forms would not even load
        return _escape_variables(override, is_ours=str.islower)
    if key not in literal_keys or not equals or is_hydra_syntax:
        return override
    return f"{key}={quoted(value)}"


def _escape_variables(text: str, is_ours: Callable[[str], bool]) -> str:
    """Leave to the shell each `${...}` whose first name is not ours."""
    return _INTERPOLATION.sub(lambda m: m[0] if is_ours(m[2]) else m[1] + r"\${", text)


def _keep_shell_variables(config: DictConfig) -> None:
    """In the launcher's settings, interpolate only other settings and resolvers."""
    written = dict(_settings(OmegaConf.to_container(config)))

    def is_ours(name: str) -> bool:
        if name.endswith(":"):
            return OmegaConf.has_resolver(name.removesuffix(":"))
        return name.startswith(".") or name.partition(".")[0] in written

    escape = partial(_escape_variables, is_ours=is_ours)
    for key in SHELL_KEYS:
        if isinstance(value := written.get(key), list):
            OmegaConf.update(config, key, [escape(str(line)) for line in value])
        elif isinstance(value, str):
            OmegaConf.update(config, key, escape(value))


def quoted(text: str) -> str:
    """Escape interpolations for OmegaConf, and then quotes for Hydra."""
    text = re.sub(r"(\\*)\$\{", r"\1\1\\${", text)
    text = re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + (m[2] and "\\'"), text)
    return f"'{text}'"


def _compose(recipe: Path, overrides: Sequence[str]) -> DictConfig:
    folders = ",".join(quoted(f"file://{_ROOT / name}") for name in ("configs", "recipes"))
    with initialize_config_dir(str(recipe.parent), version_base="1.3"):
        config = compose(recipe.stem, [f"hydra.searchpath=[{folders}]", *overrides])
    require(
        is_dataclass(OmegaConf.get_type(config)),
        f"{recipe}: it has no schema. Begin its defaults list with `base` or with another recipe.",
    )
    _check_schema(config, OmegaConf.to_container(config))
    _keep_shell_variables(config)
    return config


def _check_schema(node: DictConfig, values: Any) -> None:
    """Refuse what Hydra lets through: `+key=value` for an unknown key, and lists of lists."""
    schema: Any = OmegaConf.get_type(node)
    for name, value in values.items():
        if is_dataclass(schema) and name not in {field.name for field in fields(schema)}:
            raise ValueError(f'there is no setting "{name}"')
        if isinstance(value, list) and any(isinstance(item, list | dict) for item in value):
            raise ValueError(f"{name} must be a list of single values")
        if isinstance(value, dict):
            _check_schema(node[name], value)


def _explain(recipe: Path, overrides: Sequence[str], error: Exception) -> AsrkitError:
    """Drop overrides from the end to find the one that fails, as Hydra's errors do not say."""
    for count in reversed(range(len(overrides))):
        try:
            return _bad_override(overrides[count], _compose(recipe, overrides[:count]), error)
        except _FAULTS as earlier:
            error = earlier
    return AsrkitError(f"{recipe}: {_cause(error)}. Correct the recipe.")


def _bad_override(override: str, config: DictConfig, error: Exception) -> AsrkitError:
    key, _, value = override.lstrip("+~").partition("=")
    if isinstance(error, OverrideParseException) or "=" not in override:
        return AsrkitError(f'"{override}" is not an override. Write key=value, or key=[1,2,3].')
    keys = [name for name, _ in _settings(OmegaConf.to_container(config))]
    if "is not a ListConfig" in _cause(error):
        return AsrkitError(f"{override}: this setting is a list. Write {key}=[{value}].")
    if key in keys or (_ROOT / "configs" / key.partition("@")[0]).is_dir():
        return AsrkitError(f"{override}: {_cause(error)}. Give another value.")
    close = difflib.get_close_matches(key, keys, 1) or [k for k in keys if k.endswith(f".{key}")]
    guess = f" Did you mean {min(close, key=len)}?" if close else ""
    return AsrkitError(
        f'there is no setting "{key}".{guess}\nAdd --show to the command to list the settings.'
    )


def _settings(node: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The full key and the value of each, and of each group before its own."""
    for name, value in node.items():
        yield f"{prefix}{name}", value
        if isinstance(value, dict):
            yield from _settings(value, f"{prefix}{name}.")


def _cause(error: BaseException) -> str:
    while isinstance(error.__cause__, _FAULTS):
        error = error.__cause__
    text = re.split(r"\n\s*(?:full_key:|Config search path:|3\. To sweep)", str(error))[0]
    cause = " ".join(text.split()).rstrip(".")
    if isinstance(error, GrammarParseError):
        return f"{cause} (write \\${{ for a ${{ that is not an interpolation)"
    return cause
