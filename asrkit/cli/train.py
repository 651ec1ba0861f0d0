"""`asrkit train`: the recipe `auto`, with flags for what it needs."""

from argparse import Namespace
from pathlib import Path

from asrkit.cli import run
from asrkit.errors import require
from asrkit.pipeline.recipes import quoted


def main(options: Namespace) -> int:
    for item in options.overrides:
        require(
            "=" in item or item.startswith("~"),
            f'"{item}" is not a setting. Give one corpus, and settings as key=value.',
        )
    inputs: dict[str, Path | None] = {
        "corpus.root": options.corpus,
        "lexicon": options.lexicon,
        "lm": options.lm,
        "test_corpus": options.test,
    }
    given = {key: path.expanduser() for key, path in inputs.items() if path is not None}
    for path in given.values():
        require(path.exists(), f"{path}: no such file or folder. Check the path.")
    values = {**given, "out": options.out, "corpus.name": given["corpus.root"].resolve().name}
    overrides = [f"{key}={quoted(str(value))}" for key, value in values.items()]
    if options.jobs is not None:
        overrides.append(f"jobs={options.jobs}")
    if options.device is not None:
        overrides.append(f"device={quoted(options.device)}")
    if options.allow_commands:
        overrides.append("corpus.allow_commands=true")
    overrides = ["recipe=auto", *overrides, *options.overrides]
    return run.main(Namespace(overrides=overrides, multirun=False, show=options.show))
