"""Progress bars, on standard error and only when it is a terminal."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

from rich.console import Console
from rich.markup import escape
from rich.progress import MofNCompleteColumn, Progress

from asrkit.ranks.world import is_leader

Item = TypeVar("Item")


def track(items: Iterable[Item], description: str, total: int, done: int = 0) -> Iterator[Item]:
    console = Console(stderr=True)
    if not (console.is_terminal and is_leader()):
        yield from items
        return
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as progress:
        task = progress.add_task(escape(description), total=total, completed=done)
        for item in items:
            yield item
            progress.advance(task)
