"""The flags of `asrkit graph`."""

from asrkit.cli.arguments.command import AddCommand


def add_graph(command: AddCommand) -> None:
    command("graph", "build, describe and draw decoding graphs", "info exp/an4/tri3/model")
