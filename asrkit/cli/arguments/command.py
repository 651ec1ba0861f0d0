"""What every command and subcommand has: a summary, an example and `--debug`."""

import argparse
from typing import Protocol


class AddCommand(Protocol):
    def __call__(self, name: str, summary: str, example: str) -> argparse.ArgumentParser: ...


def add_debug(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--debug",
        action="store_true",
        default=argparse.SUPPRESS,
        help="show details and tracebacks",
    )


def commands_of(parser: argparse.ArgumentParser, destination: str) -> AddCommand:
    """The name of the chosen command is stored as the option `destination`."""
    commands = parser.add_subparsers(dest=destination, metavar=destination.upper(), required=True)

    def add(name: str, summary: str, example: str) -> argparse.ArgumentParser:
        epilog = f"example: {parser.prog} {name} {example}"
        command = commands.add_parser(
            name, help=summary, description=summary, epilog=epilog, allow_abbrev=False
        )
        add_debug(command)
        return command

    return add
