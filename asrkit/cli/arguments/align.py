"""The flags of `asrkit align`."""

from asrkit.cli.arguments.command import AddCommand


def add_align(command: AddCommand) -> None:
    pass
