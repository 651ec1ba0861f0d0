"""The flags of `asrkit export`."""

from asrkit.cli.arguments.command import AddCommand


def add_export(command: AddCommand) -> None:
    pass
