"""The flags of `asrkit import`."""

from asrkit.cli.arguments.command import AddCommand


def add_import(command: AddCommand) -> None:
    pass
