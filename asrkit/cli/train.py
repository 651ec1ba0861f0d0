"""`asrkit train`: the recipe `auto`, with flags for what it needs."""

from argparse import Namespace

from asrkit.cli import run
from asrkit.errors import require
from asrkit.recipe.api import input_path, train_arguments


def main(options: Namespace) -> int:
    for item in options.overrides:
        require(
            "=" in item or item.startswith("~"),
            f'"{item}" is not a setting. Give one corpus, and settings as key=value.',
        )
    arguments = train_arguments(
        input_path("the corpus", options.corpus),
        options.out,
        lexicon=options.lexicon and input_path("--lexicon", options.lexicon),
        language=options.language,
        lm=options.lm and input_path("--lm", options.lm),
        test=options.test and input_path("--test", options.test),
        encoder=options.encoder,
        network=options.network,
        start=options.start,
        device=options.device,
        jobs=options.jobs,
        allow_commands=options.allow_commands,
    )
    overrides = [*arguments, *options.overrides]
    return run.main(Namespace(overrides=overrides, multirun=False, show=options.show))
