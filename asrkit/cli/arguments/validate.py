"""The flags of `asrkit validate`."""

from asrkit.cli.arguments.command import AddCommand


def add_validate(command: AddCommand) -> None:
    pass
