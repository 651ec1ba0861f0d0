"""Starting a run: `asrkit.run` and `asrkit.train`, and the parts of them that the commands share.

Nothing here imports torch before the settings have been checked.
"""

import json
import logging
import os
import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig, OmegaConf

from asrkit.errors import AsrkitError, describe_os_error, require
from asrkit.installation import check_numpy
from asrkit.pipeline.launcher import submit
from asrkit.pipeline.recipes import compose_recipe, keys_written_as, own_hydra, quoted, to_dataclass
from asrkit.ranks.placement import find_placement
from asrkit.recipe.config import AUTOMATIC, FINAL_MODEL, LITERAL_KEYS, RunConfig, register_schemas

if TYPE_CHECKING:
    import torch
    from lhotse import CutSet

    from asrkit.recipe.results import Results
    from asrkit.recognizer.recognizer import Recognizer

_LOG_STEPS = partial(logging.basicConfig, level=logging.INFO, format="%(message)s")

Overrides = Sequence[str] | Mapping[str, Any] | None


def run(recipe: str | os.PathLike[str], overrides: Overrides = None) -> dict[str, Any]:
    """Train and score the stages of a recipe, such as "an4" or a .yaml file, as `asrkit run` does.

    `overrides` is a list of "key=value", or a dict. Returns what OUT/results.json holds.
    """
    with _as_library():
        name = os.fspath(recipe) if isinstance(recipe, os.PathLike) else recipe
        config = read_settings([f"recipe={name}", *_as_arguments(overrides)])
        launch(config)()
        return json.loads(Path(config.out, "results.json").expanduser().read_bytes())


def train(
    corpus: "str | os.PathLike[str] | CutSet",
    out: str | os.PathLike[str],
    *,
    lexicon: str | os.PathLike[str] | None = None,
    language: str | None = None,
    lm: str | os.PathLike[str] | None = None,
    test: "str | os.PathLike[str] | CutSet | None" = None,
    encoder: str | os.PathLike[str] | None = None,
    network: bool = False,
    start: str | os.PathLike[str] | None = None,
    device: "str | torch.device" = "cpu",
    jobs: int | None = None,
    allow_commands: bool = False,
    overrides: Overrides = None,
) -> "Recognizer":
    """Train a model on a corpus, as `asrkit train` does. Returns it, and leaves it in OUT/model.

    `corpus`, and `test` to score the model on, are each a path or a `lhotse.CutSet`.
    `language` is a code such as "es". Without a `lexicon`, eSpeak NG then pronounces the words.
    `encoder` is a pretrained one to build on, by its name on the Hugging Face hub or its folder.
    `network` trains a small network instead, by lattice-free MMI. So does `start`, which is a chain
    model for it to begin as, such as "en-us".
    """
    with _as_library():
        from lhotse import CutSet

        from asrkit.recipe.prepare.corpus import save_given_cuts
        from asrkit.recognizer.recognizer import Recognizer

        folder, manifests = _as_path("out", out), dict[Path, CutSet]()

        def place(name: str, given: object) -> Path:
            if not isinstance(given, CutSet):
                return input_path(name, given, "a path or a lhotse.CutSet")
            manifests[path := folder / f"{name}.cuts.jsonl"] = given
            return path

        arguments = train_arguments(
            place("corpus", corpus),
            folder,
            lexicon=None if lexicon is None else input_path("lexicon", lexicon),
            language=language,
            lm=None if lm is None else input_path("lm", lm),
            test=None if test is None else place("test", test),
            encoder=encoder,
            network=network,
            start=start,
            device=str(device),
            jobs=jobs,
            allow_commands=allow_commands,
        )
        config = read_settings([*arguments, *_as_arguments(overrides)])
        require(
            config.final.enabled,
            "final.enabled is false, so there would be no model to return. Use asrkit.run.",
        )
        for path, cuts in manifests.items():
            cache = Path(config.cache or Path(config.out, ".cache")).expanduser()
            save_given_cuts(cuts, path, cache, config.corpus.allow_commands)
        launch(config)()
        # The machine that submits a job need not have the job's GPUs.
        here = config.device if config.launcher.kind == "inline" else "cpu"
        return Recognizer.load(Path(config.out, FINAL_MODEL).expanduser(), here)


def train_arguments(
    corpus: Path,
    out: Path,
    *,
    lexicon: Path | None,
    language: str | None,
    lm: Path | None,
    test: Path | None,
    encoder: str | os.PathLike[str] | None,
    network: bool,
    start: str | os.PathLike[str] | None,
    device: str | None,
    jobs: int | None,
    allow_commands: bool,
) -> list[str]:
    """The recipe and the overrides that training on a corpus stands for."""
    settings = {
        "corpus.root": corpus,
        "corpus.name": corpus.resolve().name,
        "corpus.allow_commands": allow_commands,
        "lexicon": lexicon,
        "lang.language": language,
        "lm": lm,
        "test_corpus": test,
        "stages.encoder.pretrained.name": encoder,
        "stages.chain.start": start,
        "out": out,
        "device": device,
        "jobs": jobs,
    }
    network = network or start is not None
    require(
        not network or encoder is None,
        "a model has either a pretrained encoder or a network of its own. Choose one.",
    )
    recipe = "recipe=auto" + "_network" * bool(network) + "_encoder" * (encoder is not None)
    return [recipe, *_as_arguments({k: v for k, v in settings.items() if v is not None})]


def input_path(name: str, given: object, expected: str = "a path") -> Path:
    """The path that an argument of that name gives, which must exist."""
    path = _as_path(name, given, expected)
    require(path.exists(), f"{path}: no such file or folder. Check the path.")
    return path


def show_settings(arguments: Sequence[str]) -> str:
    """Every setting of `recipe=NAME` and its overrides, as YAML."""
    with own_hydra():
        return OmegaConf.to_yaml(_compose(arguments))


def read_settings(arguments: Sequence[str], variant: str = "") -> RunConfig:
    """The checked settings of `recipe=NAME` and its overrides.

    Each `variant` of a sweep gets a folder of that name under `out`, and all get one cache.
    """
    with own_hydra():
        composed = _compose(arguments)
        config: RunConfig = to_dataclass(composed)
    config.automatic = keys_written_as(composed, AUTOMATIC)
    config.arguments = list(arguments)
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
    if config.launcher.kind == "slurm":  # it binds each rank to its own cores
        config.jobs = config.jobs or config.launcher.cpus_per_rank
    if variant:
        config.cache = config.cache or str(Path(config.out, ".cache"))
        config.out = str(Path(config.out, variant))
    return config


def launch(
    config: RunConfig, set_up_job: Callable[[], None] = _LOG_STEPS
) -> Callable[[], "Results | None"]:
    """Submit a run, if it has a launcher. Returns a function that does it or waits for it.

    `set_up_job` sets up logging in each process of a submitted job.
    """
    if config.launcher.kind == "inline":
        return partial(_run, config, None)
    work = partial(_run, config, set_up_job)
    return submit(work, config.launcher, Path(config.out, ".jobs").expanduser())


def _run(config: RunConfig, set_up: Callable[[], None] | None) -> "Results | None":
    if set_up is not None:
        set_up()
    from asrkit.recipe.run import run_recipe

    check_numpy()
    return run_recipe(config)


def _compose(arguments: Sequence[str]) -> DictConfig:
    register_schemas()
    return compose_recipe(arguments, LITERAL_KEYS)


def _as_arguments(overrides: Overrides, prefix: str = "") -> list[str]:
    """Overrides as they are typed. A dict inside a dict holds the keys below its own."""
    if isinstance(overrides, Mapping):
        arguments = []
        for name, value in overrides.items():
            key = f"{prefix}{name}"
            if isinstance(value, Mapping):
                arguments += _as_arguments(value, f"{key}.")
            else:
                arguments.append(f"{key}={_as_value(key, value)}")
        return arguments
    items = () if overrides is None else overrides
    require(
        isinstance(items, Sequence)
        and not isinstance(items, str)
        and all(isinstance(item, str) for item in items),
        f'overrides is {overrides!r}. Give a list such as ["jobs=4"], or a dict.',
    )
    return list(items)


def _as_value(key: str, value: object) -> str:
    """A value in Hydra's grammar. A text stays that text, whatever characters it holds."""
    if isinstance(value, str | os.PathLike):
        return quoted(os.fspath(value))
    if value is None or isinstance(value, Real):
        return "null" if value is None else str(value)
    if not isinstance(value, Sequence):
        raise AsrkitError(f"{key} is {value!r}. Give a text, a path, a number, None or a list.")
    return f"[{','.join(_as_value(key, item) for item in value)}]"


def _as_path(name: str, given: object, expected: str = "a path") -> Path:
    if not isinstance(given, str | os.PathLike) or given == "":
        found = "empty" if given == "" else f"of type {type(given).__name__}"
        raise AsrkitError(f"{name} is {found}. Give {expected}.")
    return Path(given).expanduser()


@contextmanager
def _as_library() -> Iterator[None]:
    """Around a call from a user's program. Importing libraries draws from its `random`."""
    state = random.getstate()
    try:
        yield
    except OSError as error:
        raise AsrkitError(describe_os_error(error)) from error
    finally:
        random.setstate(state)
