"""What goes wrong with a user's input, as opposed to faults in asrkit."""

from collections.abc import Iterable
from typing import NamedTuple


class AsrkitError(Exception):
    """Bad input or settings. The message names the file, the cause and the next step."""


class Skipped(NamedTuple):
    """An utterance that was left out, so that the rest of its corpus can go on."""

    utterance: str
    reason: str


def require(condition: object, message: str) -> None:
    if not condition:
        raise AsrkitError(message)


def some_of(names: Iterable[str], limit: int = 5) -> str:
    """A list short enough for a message: `a, b, c and 7 more`."""
    listed = list(names)
    rest = f" and {len(listed) - limit} more" if len(listed) > limit else ""
    return ", ".join(listed[:limit]) + rest
