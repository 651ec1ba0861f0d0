"""The flags of `asrkit features`."""

from asrkit.cli.arguments.command import AddCommand


def add_features(command: AddCommand) -> None:
    pass
