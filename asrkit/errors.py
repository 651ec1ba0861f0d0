"""What goes wrong with a user's input, as opposed to faults in asrkit."""

import difflib
import math
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class AsrkitError(Exception):
    """Bad input or settings. The message names the file, the cause and the next step."""


class Skipped(NamedTuple):
    """An utterance that was left out, so that the rest of its corpus can go on."""

    utterance: str
    reason: str


def require(condition: object, message: str) -> None:
    if not condition:
        raise AsrkitError(message)


@contextmanager
def blaming(place: object) -> Iterator[None]:
    """Put the file or line in front of an `AsrkitError` from code that does not know it."""
    try:
        yield
    except AsrkitError as error:
        raise AsrkitError(f"{place}: {error}") from error


def result_or_error(work: Callable[..., Result], *arguments: Any) -> Result | AsrkitError:
    """The result, or the error without its traceback, which would hold on to audio."""
    try:
        return work(*arguments)
    except AsrkitError as error:
        return AsrkitError(str(error))


def successes(
    work: Callable[[Item], Result],
    items: Iterable[Item],
    report: Callable[[AsrkitError], None],
    mapper: Callable = map,
) -> Iterator[Result]:
    """The result for each item that has one. The errors of the others go to `report`."""
    for result in mapper(partial(result_or_error, work), items):
        if isinstance(result, AsrkitError):
            report(result)
        else:
            yield result


def describe_os_error(error: OSError) -> str:
    place = f"{error.filename}: " if error.filename else ""
    return f"{place}{error.strerror or error}. Check the path, its permissions and the free space."


def suggest(given: object, known: Collection[str]) -> str:
    """The next step after a name that is not one of those known."""
    close = difflib.get_close_matches(str(given), known, 1)
    return f"Did you mean {close[0]}?" if close else f"Choose from {', '.join(known)}."


def some_of(names: Iterable[str], limit: int = 5) -> str:
    """A list short enough for a message: `a, b, c and 7 more`."""
    listed = list(names)
    rest = f" and {len(listed) - limit} more" if len(listed) > limit else ""
    return ", ".join(listed[:limit]) + rest


def check_settings(
    prefix: str, config: object, positive: Iterable[str] = (), not_negative: Iterable[str] = ()
) -> None:
    """Refuse numbers out of range in a config dataclass, naming each by its full key."""

    def check(name: str, condition: bool, expected: str) -> None:
        key = f"{prefix}.{name}" if prefix else name
        require(condition, f"{key} is {getattr(config, name)}, but must be {expected}.")

    for name, value in vars(config).items():
        check(name, not isinstance(value, float) or math.isfinite(value), "a finite number")
    for name in positive:
        check(name, getattr(config, name) > 0, "more than 0")
    for name in not_negative:
        check(name, getattr(config, name) >= 0, "0 or more")


def check_choice(key: str, value: object, choices: Iterable[str]) -> None:
    listed = list(choices)
    require(value in listed, f'{key} is "{value}", but must be one of {", ".join(listed)}.')
