"""The flags of `asrkit lm`."""

from asrkit.cli.arguments.command import AddCommand


def add_lm(command: AddCommand) -> None:
    command(
        "lm", "estimate, mix, prune and test language models", "estimate text.txt --out lm.arpa.gz"
    )
