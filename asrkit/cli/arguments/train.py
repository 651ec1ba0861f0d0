"""The flags of `asrkit train`."""

from asrkit.cli.arguments.command import AddCommand


def add_train(command: AddCommand) -> None:
    pass
