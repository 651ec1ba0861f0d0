"""The flags of `asrkit lattice`."""

from asrkit.cli.arguments.command import AddCommand


def add_lattice(command: AddCommand) -> None:
    command("lattice", "work on the lattices of a decoded set", "nbest exp/mini/tri3/decode/dev")
